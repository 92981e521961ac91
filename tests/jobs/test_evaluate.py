"""`coremark evaluate`, on small archives."""

import textwrap

import numpy as np
import pikepdf
import pytest
from archives import LETTER, NOTE, blank, command, digests, page, read_table, tiff
from PIL import Image

import coremark
from coremark.cli.evaluate import summary_lines
from coremark_core.simulation.wording import paragraphs
from coremark_pipelines.evaluation import sample_copies

QUICK = {"strengths": [1], "channels": "jpeg"}


@pytest.fixture
def source(tmp_path):
    (tmp_path / "source").mkdir()
    return tmp_path / "source"


@pytest.fixture
def evaluate(source, tmp_path):
    def run(**options):
        options = {"output": tmp_path / "out", **QUICK, **options}
        summary = coremark.evaluate(source, **options)
        return summary, read_table(f"{summary.output}/captures")

    return run


def test_a_letter_is_traced_by_both_readers_and_shown_at_each_strength(source, evaluate, tmp_path):
    page(0, LETTER).save(source / "letter.png", dpi=(300, 300))
    before = digests(source)
    summary, rows = evaluate(strengths=[2, 1], channels=["jpeg", "print-scan"])
    assert summary.traced == {
        (strength, channel, reader): 1
        for strength in (1, 2)
        for channel in ("jpeg", "print_scan")
        for reader in ("catalog", "blind")
    }
    assert (summary.exit_code, summary.wrongly_named, len(rows)) == (0, 0, 8)
    assert summary.psnr[1] > summary.psnr[2] + 1
    assert all(row["log10_p"] < -6 and row["dpi"] == pytest.approx(300, 0.01) for row in rows)
    pictures = sorted({row["picture"] for row in rows})
    red = [(np.diff(np.array(Image.open(tmp_path / "out" / name), int)) < -100).sum() for name in pictures]
    assert 0 < red[0] < red[1]
    assert digests(source) == before


def test_the_options_of_the_mark_show_what_they_cost_and_resist(source, evaluate):
    (source / "letter.tif").write_bytes(tiff(page(0, LETTER)))
    usual, _ = evaluate(colluders=20, full_weight=True)
    even, rows = evaluate(colluders=2, mark_id=False)
    assert usual.unevenness[1] > 0.03 and even.unevenness[1] < 0.01
    assert (usual.colluder_named, even.colluder_named) == ({(1, "jpeg"): 0}, {(1, "jpeg"): 1})
    assert usual.traced == {(1, "jpeg", "catalog"): 1, (1, "jpeg", "blind"): 1}
    assert even.traced == {(1, "jpeg", "catalog"): 1, (1, "jpeg", "blind"): 0}
    assert {(row["colluders"], row["has_mark_id"]) for row in rows} == {(2, False)}
    printed = "\n".join(summary_lines(even))
    assert "One of 2 colluders named" in printed and f"{even.unevenness[1]:.1%}" in printed


def test_a_copy_without_a_mark_is_not_counted_as_traced(source, evaluate, monkeypatch):
    (source / "letter.tif").write_bytes(tiff(page(0, LETTER)))
    monkeypatch.setattr(
        sample_copies, "_through_its_format", lambda job, copy, document, *_: [document.view(0)] * 2
    )
    _, rows = evaluate()
    assert {row["reader"]: row["status"] for row in rows} == {"catalog": "recognized", "blind": "not_found"}


def test_every_drawn_file_has_a_row_and_a_line(source, evaluate):
    (source / "note.tif").write_bytes(tiff(page(0, NOTE), blank()))
    (source / "broken.png").write_bytes(b"\x89PNG\r\n\x1a\n")
    (source / "notes.txt").write_text("not a document")
    summary, rows = evaluate()
    assert {(row["source"], row["page"], row["reader"]): row["status"] for row in rows} == {
        ("note.tif", 1, "catalog"): "traced",
        ("note.tif", 1, "blind"): "not_found",
        ("note.tif", 2, None): "unmarked",
        ("broken.png", None, None): "error",
        ("notes.txt", None, None): "skipped",
    }
    printed = "\n".join(summary_lines(summary))
    assert summary.exit_code == 1
    for words in ("simulated", "page 2: the page is blank", "needs the catalog", "broken.png: ", "1 file"):
        assert words in printed


def test_the_sample_is_spread_over_files_and_a_new_run_replaces_the_last(source, evaluate):
    (source / "book.tif").write_bytes(tiff(*[blank()] * 30))
    for index in range(12):
        (source / f"{index}.tif").write_bytes(tiff(blank()))
        (source / f"{index}.txt").write_text("not a document")

    def sample(**options):
        return sorted((row["source"], row["page"]) for row in evaluate(**options)[1] if row["page"])

    assert sample(pages=3) == sample(pages=3) != sample(pages=3, seed=1)
    many = sample(pages=16)
    assert len(set(many)) == len(many) == 16
    assert len({name for name, _ in many}) == 13


def test_a_page_of_a_long_file_is_marked_without_writing_the_file(source, evaluate):
    (source / "book.tif").write_bytes(tiff(*[page(0, NOTE)] * (sample_copies.MOST_ENCODED_PAGES + 1)))
    _, rows = evaluate(pages=1)
    assert [(row["status"], row["encoded"]) for row in rows if row["reader"] == "catalog"] == [
        ("traced", False)
    ]


@pytest.mark.parametrize(
    ("pages", "options"), [(1, {"rasterize": True, "full_weight": True}), (9, {"mark_id": False})]
)
def test_a_born_digital_pdf_is_traced_and_compared_at_one_size(source, evaluate, pages, options):
    pdf = pikepdf.new()
    sheet = pdf.add_blank_page(page_size=(220, 100))
    font = pikepdf.Dictionary(
        Type=pikepdf.Name.Font, Subtype=pikepdf.Name.Type1, BaseFont=pikepdf.Name.Helvetica
    )
    sheet.Resources = pikepdf.Dictionary(Font=pikepdf.Dictionary(F=font))
    lines = "".join(f"({line}) ' " for line in textwrap.wrap(next(paragraphs(0)), 40)[:6])
    sheet.Contents = pdf.make_stream(f"BT /F 10 Tf 13 TL 10 95 Td {lines} ET".encode())
    pdf.pages.extend([sheet] * (pages - 1))
    pdf.save(source / "memo.pdf")
    summary, _ = evaluate(pages=1, **options)
    assert (summary.unevenness[1] < 0.01) == ("mark_id" in options)
    assert summary.traced[1, "jpeg", "catalog"] == 1
    assert 20 < summary.psnr[1] < 40


def test_a_wrong_dpi_is_taken_for_a4(source, evaluate):
    page(0, NOTE).save(source / "note.png", dpi=(10, 10))
    assert evaluate()[1][0]["dpi"] == pytest.approx(780 / 11.69)


def test_what_cannot_run_is_refused_and_nothing_is_deleted(source, evaluate, tmp_path):
    with pytest.raises(coremark.CoreMarkError, match="No document"):
        evaluate()
    (source / "blank.tif").write_bytes(tiff(blank()))
    (tmp_path / "mine" / "pictures").mkdir(parents=True)
    for options, message in (
        ({"output": tmp_path / "mine"}, "holds other files"),
        ({"output": source / "out"}, "inside the source"),
        ({"strengths": [float("nan")]}, "strength"),
        ({"channels": "fax"}, "screenshot"),
        ({"pages": 0}, "one page"),
        ({"colluders": 0}, "colluders"),
    ):
        with pytest.raises(coremark.CoreMarkError, match=message):
            evaluate(**options)
    assert (tmp_path / "mine" / "pictures").exists()


def test_the_default_output_keeps_out_of_the_source(source, evaluate, tmp_path, monkeypatch):
    (source / "blank.tif").write_bytes(tiff(blank()))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.chdir(source)
    assert evaluate(output=None)[0].unmarked
    assert [path.name for path in source.iterdir()] == ["blank.tif"]


def test_the_command_needs_only_a_source(tmp_path):
    page(0, (1.5, 0.5)).convert("L").save(tmp_path / "word.jpg", dpi=(300, 300))
    status, printed = command("evaluate", "word.jpg", "--workers", 1, cwd=tmp_path)
    assert status == 0, printed
    assert printed.count("print_camera") == 2
    assert len(read_table(tmp_path / "coremark-evaluation" / "captures")) == 3 * 5 * 2
    assert len(list((tmp_path / "coremark-evaluation" / "pictures").iterdir())) == 3
