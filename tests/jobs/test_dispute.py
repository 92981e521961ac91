"""What a report states for a hearing, and the bundle that goes with it."""

import hashlib
import html
import io
import re
import shlex
import shutil
import subprocess
import zipfile
from dataclasses import replace

import pyarrow as pa
import pyarrow.parquet as pq
import pypdfium2
import pytest
from archives import Owner, command, digests, page, read_table, tiff
from browser import chromium, needs_chromium

import coremark
from coremark.reports.examination import review, review_names
from coremark_core.attribution import RULES, Evidence

CASE = 'HR/17 "}</style> 案'
MEMBER = "../../Photo?.tif"


@pytest.fixture(scope="module")
def leak(tmp_path_factory):
    """Ann's copy of a paper that has since been corrected leaks, and so does Bob's, inside a ZIP file."""
    owner = Owner(tmp_path_factory.mktemp("dispute"))
    owner.add("paper.tif", tiff(page(0)))
    owner.embed("Ann", "Bob", "Cy")
    (suspects := owner.home / "the suspects").mkdir()
    shutil.copy(owner.output / "Ann/paper.tif", suspects / "post.tif")
    with zipfile.ZipFile(suspects / "dump.zip", "w") as dump:
        dump.writestr(MEMBER, (owner.output / "Bob/paper.tif").read_bytes())
        dump.writestr("private.txt", "not evidence")
    (suspects / "foreign.tif").write_bytes(tiff(page(9)))
    owner.add("paper.tif", tiff(page(1)))
    owner.embed("Ann")
    places = {"key": owner.key, "catalog": owner.catalog, "results": owner.home / "results"}
    coremark.scan(suspects, max_p=1e-7, password="hunter2", **places)
    return owner


def words(report):
    text = re.sub(r"<(script|style)\b.*?</\1>", "", report.read_text("utf-8"), flags=re.DOTALL)
    text = re.sub(r"</?(bdi|strong|i|a)\b[^>]*>", "", text)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", text)).split())


def reported(leak, tmp_path, **options):
    coremark.report(leak.home / "results", tmp_path / "report.html", **options)
    return words(tmp_path / "report.html")


def test_the_report_states_all_that_a_finding_rests_on(leak, tmp_path):
    text = reported(leak, tmp_path, path="post.tif", case=CASE, examiner="Jo Example")
    state = coremark.check(leak.catalog).digest
    for statement in (
        f"Case {CASE} Examiner Jo Example",
        f"SHA-256 {digests(leak.home / 'the suspects')['post.tif']}",
        f"State {state}",
        "This version was superseded, by one that was catalogued on",
        "2 other recipients were given this page: Bob; Cy.",
        f"Rules 1 to {len(RULES)} are met.",
        "upholds 1 name",
        f"Versions: coremark {coremark.__version__}, numpy",
        "It was checked without the key",
        "Signature",
        *(rule.requires for rule in RULES),
    ):
        assert statement in text
    assert "hunter2" not in text
    assert "The seal was checked against the key" in reported(leak, tmp_path, key=leak.key)


def test_the_command_in_the_report_repeats_the_result(leak, tmp_path):
    line = re.search(r"coremark (scan .*?) To repeat", reported(leak, tmp_path))[1]
    own = {"KEYFILE": leak.key, "NEW-RESULTS": tmp_path / "again", "PASSWORD": "hunter2"}
    arguments = [own.get(word, word) for word in shlex.split(line)]
    assert command(*arguments, "--workers", 1)[0] == 0

    def found(folder):
        columns = ("path", "member", "recipient", "log10_p", "max_p")
        return {tuple(row[name] for name in columns) for row in read_table(folder / "findings")}

    assert found(tmp_path / "again") == found(leak.home / "results")


def test_a_name_that_the_present_rules_would_withhold_is_counted(leak):
    rows = [row for row in read_table(leak.home / "results/findings") if row["status"] == "traced"]
    quoted = replace(Evidence.from_json(rows[0]["evidence"]), log10_p_unshared=0.0, bearing=("memo.pdf",))
    stored = [rows[0]["evidence"], quoted.to_json(), None, '{"version": 99}']
    table = pa.table({"status": ["traced"] * 4, "evidence": stored})
    assert review_names(table) == {"upheld": 1, "withheld": 1, "unrecorded": 2}
    assert "memo.pdf" in review(quoted.to_json()).reason


def test_edited_results_name_nobody_and_give_no_bundle(leak, tmp_path):
    results = shutil.copytree(leak.home / "results", tmp_path / "results")
    coremark.report(results, tmp_path / "report.html")
    for part in (results / "findings").glob("*.parquet"):
        rows = pq.read_table(part)
        names = pa.array(["Mallory"] * len(rows))
        pq.write_table(rows.set_column(rows.column_names.index("recipient"), "recipient", names), part)
    summary = coremark.report(results, tmp_path / "report.html", bundle=tmp_path / "case.zip")
    assert (summary.exit_code, summary.seal, summary.bundle) == (1, "broken", None)
    assert "the seal is broken" in words(tmp_path / "report.html")
    assert not re.search("Mallory|Ann|Bob", words(tmp_path / "report.html"))
    assert not (tmp_path / "case.zip").exists()


def test_another_key_is_refused_and_not_taken_for_a_broken_seal(leak, tmp_path, keyfile):
    with pytest.raises(coremark.CoreMarkError, match="Wrong key"):
        reported(leak, tmp_path, key=keyfile)


def test_a_report_may_be_kept_among_the_results(leak, tmp_path):
    results = shutil.copytree(leak.home / "results", tmp_path / "results")
    assert [coremark.report(results, results / "report.html").seal for _ in range(2)] == ["intact"] * 2


def unpacked(bundle):
    with zipfile.ZipFile(bundle) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def test_a_bundle_has_the_suspects_and_can_be_checked_by_its_receiver(leak, tmp_path):
    summary = coremark.report(leak.home / "results", bundle=tmp_path / "case.zip")
    assert summary.exit_code == 0
    assert summary.bundle_sha256 == hashlib.sha256((tmp_path / "case.zip").read_bytes()).hexdigest()
    files = unpacked(tmp_path / "case.zip")
    assert {name: files[name] for name in files if name.startswith("suspects/")} == {
        "suspects/post.tif": (leak.home / "the suspects/post.tif").read_bytes(),
        "suspects/dump.zip.members/_/_/Photo_.tif": (leak.output / "Bob/paper.tif").read_bytes(),
    }
    shutil.unpack_archive(tmp_path / "case.zip", received := tmp_path / "received")
    assert len(files["SHA256SUMS"].splitlines()) == len(files) - 1
    if shutil.which("sha256sum"):
        subprocess.run(["sha256sum", "--check", "--quiet", "SHA256SUMS"], cwd=received, check=True)
    assert coremark.report(received / "results", tmp_path / "again.html", key=leak.key).seal == "intact"


def test_the_bundle_for_one_recipient_names_nobody_else(leak, tmp_path):
    coremark.report(leak.home / "results", recipient="Ann", bundle=tmp_path / "ann.zip")
    files = unpacked(tmp_path / "ann.zip")
    rows = pq.read_table(io.BytesIO(files["rows/findings.parquet"])).to_pylist()
    assert [(row["recipient"], row["holders"]) for row in rows] == [("Ann", 3)]
    assert len(pq.read_table(io.BytesIO(files["rows/measurements.parquet"]))) == rows[0]["carriers"]
    (tmp_path / "report.html").write_bytes(files["report.html"])
    shown = words(tmp_path / "report.html") + files["findings.csv"].decode() + str(rows) + str([*files])
    assert "2 other recipients were given this page." in shown
    assert not re.search(r"\b(Bob|Cy)\b", shown)


def test_a_suspect_that_has_changed_or_gone_is_left_out_and_named(leak, tmp_path):
    moved = shutil.copytree(leak.home / "the suspects", tmp_path / "moved")
    (moved / "post.tif").write_bytes(tiff(page(5)))
    (moved / "dump.zip").unlink()
    summary = coremark.report(leak.home / "results", bundle=tmp_path / "case.zip", suspects=moved)
    assert summary.exit_code == 1
    assert ["no longer" in summary.problems[0], "has changed" in summary.problems[1]] == [True, True]
    files = unpacked(tmp_path / "case.zip")
    assert not any(name.startswith("suspects/") for name in files)
    assert all(problem in files["README.txt"].decode() for problem in summary.problems)


@needs_chromium
def test_every_printed_page_bears_the_case_reference(leak, tmp_path):
    reported(leak, tmp_path, case=CASE, examiner="Jo Example")
    chromium(tmp_path / "report.html", f"--print-to-pdf={tmp_path / 'report.pdf'}", "--no-pdf-header-footer")
    pages = [each.get_textpage().get_text_range() for each in pypdfium2.PdfDocument(tmp_path / "report.pdf")]
    assert len(pages) > 3
    assert all('Case HR/17 "}</style>' in each for each in pages)
