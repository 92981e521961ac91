"""Ann's copies are quoted in documents that go to Bob. What Bob leaks must never name Ann.

Each way of quoting has a plan of its own, so that no other quotation can be what protects her.
"""

import shutil
from collections import defaultdict

import cv2
import numpy as np
import pytest
from archives import read_table
from leaks import DPI, Leaker, save, screenshot
from PIL import Image
from quoting import drawn, memo, pdf, plan, scaled, turned

import coremark
from coremark_core.simulation import capture, typeset

PASTED = {
    "whole": lambda copy: copy,
    "half-size": lambda copy: scaled(copy, 0.5),
    "stretched": lambda copy: cv2.resize(copy, None, fx=1, fy=0.6, interpolation=cv2.INTER_AREA),
    "sideways": lambda copy: np.rot90(scaled(copy, 0.8)),
    "clipping": lambda copy: turned(copy, 4),
    "dark-mode": lambda copy: 255 - scaled(copy, 0.8),
    "screenshot": lambda copy: screenshot(copy, 220),
    "one-line": lambda copy: copy[75:132],
}
IN_PDF = ("picture", "thumbnail", "stamp", "attachment")
PLANS = [*PASTED, *IN_PDF, "passage", "compared", "requoted"]


def scan(owner, name, **options):
    owner.scan(owner.home / "suspects", owner.home / name, **options)
    by_path = defaultdict(list)
    for row in read_table(owner.home / name / "findings"):
        by_path[row["path"]].append(row)
    return by_path


def named(rows):
    return {row["recipient"] for row in rows if row["status"] == "traced"}


@pytest.fixture(scope="module")
def office(tmp_path_factory):
    owner = Leaker(tmp_path_factory.mktemp("office"))
    for seed, name in enumerate(PLANS):
        save(owner.source / f"{name}.png", plan(200 + seed))
    owner.embed("ann", "dee")
    ann = {name: owner.copy("ann", f"{name}.png") for name in PLANS}
    memos, suspects = owner.home / "memos", owner.home / "suspects"
    quoted = {name: [paste(ann[name])] for name, paste in PASTED.items()}
    quoted["passage"] = [ann["passage"][:240]]
    quoted["compared"] = [
        plan(200 + PLANS.index("compared")),
        owner.copy("dee", "compared.png"),
        ann["compared"],
    ]
    # Only the quotation of the quotation is ever catalogued.
    quoted["requoted"] = [scaled(memo(300, scaled(ann["requoted"], 0.9))[0], 0.8)]
    rows = {}
    for seed, (name, pictures) in enumerate(quoted.items()):
        page, rows[name] = memo(400 + seed, *pictures)
        save(memos / f"on-{name}.png", page)
    # Without --allow-marked, and from a second job, as an office that does not know what it is filing.
    owner.embed("bob", source=memos)
    pdfs = owner.home / "pdfs"
    pdfs.mkdir()
    (pdfs / "picture.pdf").write_bytes(pdf(1, picture=ann["picture"], points=190))
    (pdfs / "thumbnail.pdf").write_bytes(pdf(2, picture=ann["thumbnail"], points=20))
    (pdfs / "stamp.pdf").write_bytes(pdf(3, picture=ann["stamp"], points=190, stamp=True))
    (pdfs / "attachment.pdf").write_bytes(
        pdf(4, attached=owner.copy_file("ann", "attachment.png").read_bytes())
    )
    owner.summary = owner.embed("bob", source=pdfs, allow_marked=True)

    for name, parts in rows.items():
        # Bob's own marks would name him, and so hide whether Ann's strokes were noticed at all.
        with Image.open(memos / f"on-{name}.png") as page:
            save(suspects / f"quote-{name}.png", np.array(page)[parts[-1]])
    for name in ("picture", "stamp"):
        save(suspects / f"quote-{name}.png", drawn(pdfs / f"{name}.pdf")[500:])
    save(
        suspects / "quote-thumbnail.png",
        drawn(pdfs / "thumbnail.pdf", 1200)[3500:3730, 170:570],
    )
    shutil.copy(owner.copy_file("ann", "attachment.png"), suspects / "quote-attachment.png")
    shutil.copy(owner.copy_file("bob", "thumbnail.pdf"), suspects)
    shutil.copy(pdfs / "attachment.pdf", suspects)  # the archive's own, since a copy loses its attachments
    save(suspects / "bob-memo.png", screenshot(owner.copy("bob", "on-half-size.png")))
    save(suspects / "unissued.png", screenshot(memo(400, ann["whole"])[0]))
    save(suspects / "ann-more.jpg", capture(ann["passage"], DPI, "print_scan"))
    save(suspects / "dee.png", screenshot(owner.copy("dee", "whole.png")))
    return owner


@pytest.fixture(scope="module")
def found(office):
    return scan(office, "results")


@pytest.mark.parametrize("way", PLANS)
def test_a_quotation_does_not_name_the_recipient_who_is_quoted(office, found, way, tmp_path):
    rows = found[f"quote-{way}.png"]
    if way == "stretched":  # it passes for the memo alone, unless the scan is told to look for the plan
        assert not named(rows)
        office.scan(office.home / "suspects/quote-stretched.png", tmp_path / "aimed", sources="stretched.png")
        rows = read_table(tmp_path / "aimed/findings")
    assert (named(rows), {row["strokes_of"] for row in rows} - {None}) == (set(), {"ann"})


@pytest.mark.parametrize(
    ("way", "leaker", "inside"),
    [
        ("thumbnail", {"bob"}, ("bob", None)),
        ("attachment", set(), (None, "ann")),
    ],  # a thumbnail is marked too
)
def test_nor_does_a_picture_or_an_attachment_inside_the_leaked_pdf(found, way, leaker, inside):
    rows = found[f"{way}.pdf"]
    assert named(rows) == leaker
    assert [(row["recipient"], row["strokes_of"]) for row in rows if row["member"]] == [inside]


def test_the_rest_of_the_suspect_names_whoever_it_proves(found):
    assert [(row["recipient"], row["source"]) for row in found["bob-memo.png"]] == [
        ("bob", "on-half-size.png")
    ]
    (row,) = found["ann-more.jpg"]
    assert (row["recipient"], row["passed_on_in"]) == ("ann", ["on-passage.png, page 1"])


def test_another_holder_of_the_quoted_page_is_still_named(found):
    assert named(found["dee.png"]) == {"dee"}


def test_a_withheld_finding_says_whose_strokes_went_on_and_where(office, found):
    (row,) = found["unissued.png"]
    assert (row["status"], row["recipient"], row["strokes_of"]) == ("recognized", None, "ann")
    assert row["passed_on_in"] == ["on-whole.png, page 1"]
    coremark.report(office.home / "results", report := office.home / "report.html", path="unissued.png")
    assert "No name is given" in report.read_text()
    assert "on-whole.png, page 1" in report.read_text()


def test_embed_records_the_quotations_that_it_finds(office):
    said = office.summary.quotations.examples
    assert set(said) == {f"{name}.pdf" for name in IN_PDF}
    assert "stamp.png, page 1, that was issued to ann" in said["stamp.pdf"]


def test_embed_records_a_shrunken_line_that_stands_close_between_larger_ones(tmp_path):
    """The index has nothing of such a line, so a scan would not find it."""
    owner = Leaker(tmp_path)
    save(owner.source / "plan.png", typeset(7, inches=(7, 1.2), dpi=DPI, points=11, margin=0.1))
    owner.embed("ann")
    copy, body = owner.copy("ann", "plan.png"), typeset(8, inches=(7, 1.5), dpi=DPI, points=11, margin=0.1)
    (top, bottom), (_, gap) = (np.flatnonzero(np.diff((each < 128).any(1)))[2:4] for each in (copy, body))
    line = scaled(copy[top - 2 : bottom + 4], 0.5)
    pasted = np.pad(line, [(4, 0), (0, body.shape[1] - line.shape[1])], constant_values=255)
    save(tmp_path / "memos/memo.png", np.vstack([body[: gap + 2], pasted, body[gap + 2 :]]))
    save(tmp_path / "suspects/line.png", np.pad(line, 20, constant_values=255))
    assert named(scan(owner, "before")["line.png"]) == {"ann"}
    assert list(owner.embed("bob", source=tmp_path / "memos").quotations.examples) == ["memo.png"]
    (row,) = scan(owner, "after")["line.png"]
    assert (row["recipient"], row["strokes_of"]) == (None, "ann")


def test_the_blind_reader_and_a_named_source_do_not_get_round_the_check(office, tmp_path):
    suspect = office.home / "suspects/unissued.png"
    summary = office.scan(suspect, tmp_path / "results", blind=True, sources=["whole.png"])
    assert (summary.traced, summary.recognized) == (0, 1)
