"""Every public function documents its parameters, and the examples in the docstrings run."""

import doctest
import inspect
import re

from archives import page, tiff

import coremark

# Each example uses the files that those before it have written.
JOBS = (
    "keygen",
    "analyze",
    "evaluate",
    "embed",
    "history",
    "scan",
    "report",
    "verify",
    "check",
    "hold",
    "forget",
)


def test_each_public_function_documents_each_parameter():
    assert {name for name in coremark.__all__ if inspect.isfunction(getattr(coremark, name))} == set(JOBS)
    for job in (*(getattr(coremark, name) for name in JOBS), coremark.Issuer):
        section = inspect.getdoc(job).partition("\nArgs:\n")[2].partition("\n\n")[0]
        assert re.findall(r"^    (\w+): ", section, re.MULTILINE) == [*inspect.signature(job).parameters]


def test_the_examples_run(tmp_path, monkeypatch):
    (tmp_path / "archive").mkdir()
    (tmp_path / "archive" / "note.tif").write_bytes(tiff(page(0)))
    monkeypatch.chdir(tmp_path)
    for name in (*JOBS, "Issuer"):
        job = getattr(coremark, name)
        example = doctest.DocTestParser().get_doctest(job.__doc__, {"coremark": coremark}, name, None, 0)
        failed, attempted = doctest.DocTestRunner().run(example)
        assert attempted and not failed, name
