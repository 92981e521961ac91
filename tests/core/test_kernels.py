"""Kernels are compiled once, wherever they can be kept, and stale code is never loaded."""

import logging
import os
import subprocess
import sys
from types import ModuleType

import numba
import pytest

from coremark_core import kernels
from coremark_core.kernels import kernel_digest

SOURCE = """
import numpy as np
from coremark_core.arrays import kernel
STEP = 1
TABLE = np.array([1, 2])

@kernel
def inner(x):
    return x + STEP

@kernel
def outer(x):
    return inner(x) * TABLE[1] + other.OFFSET
"""


def defined(monkeypatch, source=SOURCE, offset=0):
    """Return the kernels of `source`, as a new process would find them."""
    module, other = ModuleType("example_kernels"), ModuleType("other")
    module.other, other.OFFSET = other, offset
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec(source, vars(module))
    return module


def was_compiled(kernel):
    return bool(kernel.stats.cache_misses)


@pytest.fixture
def folders(tmp_path, monkeypatch):
    """The package's folder, the user's cache and the temporary folder, in the order of preference."""
    package, user, temporary = (tmp_path / name for name in ("package", "user", "temporary"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(kernels, "__file__", str(package / "kernels.py"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(user))
    monkeypatch.setenv("TMPDIR", str(temporary))
    monkeypatch.setattr(kernels, "_folders", kernels._folders.__wrapped__)
    monkeypatch.setattr(kernels, "_tell", kernels._tell.__wrapped__)
    return package, user, temporary


def test_the_digest_follows_what_a_kernel_uses_and_nothing_else(monkeypatch):
    def digest(source=SOURCE, offset=0, types=(numba.int64,)):
        return kernel_digest(defined(monkeypatch, source, offset).outer, types)

    assert digest() == digest("# a comment\nUNUSED = 3\n" + SOURCE)
    edits = [
        ("STEP = 1", "STEP = 2"),
        ("[1, 2]", "[1, 3]"),
        ("x + STEP", "x - STEP"),
        ("TABLE[1]", "TABLE[0]"),
    ]
    edits.append(("import kernel", "import sum_kernel as kernel"))
    changed = [digest(SOURCE.replace(*edit)) for edit in edits]
    changed += [digest(offset=1), digest(types=(numba.int32,))]
    assert len({digest(), *changed}) == len(changed) + 1


def test_a_read_only_installation_uses_its_own_kernels_and_keeps_new_ones_elsewhere(
    folders, monkeypatch, caplog
):
    package, user, _ = folders
    assert defined(monkeypatch).inner(1) == 2
    monkeypatch.setattr(os, "access", lambda path, mode: not path.startswith(str(package)))  # root may write
    with caplog.at_level(logging.INFO, kernels.__name__):
        again = defined(monkeypatch).inner
        assert again(1) == 2 and not was_compiled(again) and not caplog.text
        assert again(1.5) == 2.5 and "Compiling" in caplog.text
    assert [len(list(folder.rglob("inner-*"))) for folder in (package, user)] == [1, 1]


def test_the_temporary_folder_is_the_last_resort_unless_others_can_write_to_it(folders, monkeypatch, caplog):
    package, user, temporary = folders
    package.touch()
    user.touch()
    defined(monkeypatch).inner(1)
    (kept,) = temporary.rglob("inner-*")
    kept.parent.chmod(0o777)
    again = defined(monkeypatch).inner
    assert again(1) == 2 and was_compiled(again)
    assert "NUMBA_CACHE_DIR" in caplog.text


def test_a_damaged_file_is_replaced(folders, monkeypatch):
    defined(monkeypatch).inner(1)
    (kept,) = folders[0].rglob("inner-*")
    kept.write_bytes(kept.read_bytes()[:1000])
    for compiled in (True, False):
        again = defined(monkeypatch).inner
        assert (again(1), was_compiled(again)) == (2, compiled)


def test_of_processes_that_start_together_only_one_compiles(tmp_path):
    script = f"""{SOURCE.replace("other.OFFSET", "0")}
import os
outer.targetctx.refresh()
os.fork(); os.fork()
os.write(1, b"%d %d\\n" % (outer(1), len(outer.stats.cache_misses) + len(inner.stats.cache_misses)))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert sorted(printed.splitlines()) == ["4 0", "4 0", "4 0", "4 2"]
