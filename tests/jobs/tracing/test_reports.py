"""The reports, on the shared scan and catalog, and on a hundred thousand rows."""

import html
import re
import shutil
from datetime import datetime

import pyarrow as pa
import pypdfium2
import pytest
from browser import chromium, evaluate, needs_chromium
from leaks import AUDIT, LEGAL, MARKUP, RECIPIENTS, SALES, SLIDES

import coremark
from coremark import CoreMarkError
from coremark_core.keys import Key
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.keyfile import read_key
from coremark_pipelines.results import Results
from coremark_pipelines.storage.compaction import compact
from coremark_pipelines.storage.location import Location

MANY = 100_000
TIME = datetime(2031, 3, 3)

pytestmark = pytest.mark.usefixtures("scanned")


@pytest.fixture
def written(owner, tmp_path):
    def write(folder="results", **options):
        coremark.report(owner.home / folder, tmp_path / "report.html", **options)
        return tmp_path / "report.html"

    return write


def words(report):
    """Return a report's text without its markup, as a reader without scripts sees it."""
    page = re.sub(r"<(script|style)\b.*?</\1>", "", report.read_text(encoding="utf-8"), flags=re.DOTALL)
    page = re.sub(r"</?(bdi|strong|i)\b[^>]*>", "", page)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def fill(table, **columns):
    """Give a table many rows: a list is a column, and anything else the value of every row."""
    given = {name: value if isinstance(value, list) else [value] * MANY for name, value in columns.items()}
    schema = table.format.columns
    table.append(pa.table({name: given.get(name, [None] * MANY) for name in schema.names}, schema=schema))
    compact(table)


def test_an_exhibit_gives_the_verdict_the_evidence_and_its_limits(written, findings):
    (row,) = findings["crop.png"]
    report = written(path="crop.png")
    text = words(report)
    assert f"1 of 1 file was traced to the copy issued to {LEGAL}." in text
    assert f"shows page 1 of memo.png, and was made from the copy issued to {LEGAL}" in text
    assert f"Of {row['carriers']} strokes measured, {row['agreeing']} (" in text
    assert "The best of the 3 other recipients scores" in text
    assert f"issued {row['issued'].day} {row['issued']:%B %Y}" in text
    assert all(row[name] in text for name in ("suspect_sha256", "source_sha256", "output_sha256"))
    assert "It does not show who leaked it" in text
    page = report.read_text(encoding="utf-8")
    dots = dict(re.findall(r'<path class="(\w+)" d="([^"]*)"', page))
    assert (dots["agree"].count("M"), dots["disagree"].count("M")) == (
        row["agreeing"],
        row["carriers"] - row["agreeing"],
    )
    assert all(link.startswith(("#", "data:")) for link in re.findall(r'(?:href|src)="([^"]*)"', page))


def test_an_extract_names_nobody_else_but_hides_neither_colluders_nor_the_size_of_the_scan(written):
    report = written(recipient=AUDIT, path="merged*")
    assert SALES not in report.read_text(encoding="utf-8")
    text = words(report)
    assert "This is an extract" in text
    assert "also traced to 1 other recipient" in text
    assert (
        "Over the 14 suspects examined, the risk that chance alone names anyone is at most 1 in 10¹⁵" in text
    )


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("deck.tif", f"This file shows deck.tif. Its {SLIDES} pages together prove"),
        ("deck.tif", f"These are the 4 of the {SLIDES} pages"),
        ("filed.png", "The suspect fits 19 other places in the archive just as well"),
        ("unmarked.png", "The outlined region matches page 1 of memo.png, but nobody is named"),
        ("stranger.png", "No file was traced to a recipient. That clears nobody"),
    ],
)
def test_each_kind_of_finding_is_put_in_words(written, path, expected):
    assert expected in words(written(path=path))


def test_a_name_from_the_key_alone_is_only_a_lead(owner, written, tmp_path):
    owner.scan(owner.copy_file(LEGAL, "memo.png"), tmp_path / "blind", catalog=None)
    text = words(written(tmp_path / "blind"))
    assert f"1 of 1 file gives a lead to the copy with mark id {owner.recipient(LEGAL)['mark_id']}." in text
    assert "This is a lead, to be confirmed with the catalog" in text
    assert "was traced" not in text
    assert "This rests on the mark id alone" in text


def test_few_exhibits_go_to_different_recipients_first(written):
    text = words(written(exhibits=len(RECIPIENTS)))
    assert all(f"issued to {name}. Were that not so" in text for name in RECIPIENTS)
    assert "Exhibit 5" not in text


def test_the_catalog_report_gives_coverage_and_causes(owner, written):
    pages = owner.rows("pages")
    text = words(written("catalog"))
    assert f"{len(pages) - 1} of {len(pages)} pages (97%) carry a mark" in text
    assert "1 document no page marked No page is marked" in text
    assert "blank.png no page marked the page is blank" in text
    assert re.search(r"deck.tif 3 weak only \d+ carriers", text)
    assert text.count("broken.png failed") == text.count("notes.txt skipped") == 1
    assert (
        text.index("blank.png") < text.index("broken.png") < text.index("deck.tif") < text.index("Coverage")
    )
    assert f"{MARKUP} {owner.recipient(MARKUP)['mark_id']} 26 26 0" in text
    assert f"The charts show {len(owner.rows('characters')):,} characters" in text


def test_empty_folders_have_reports(owner, written, tmp_path):
    (tmp_path / "nothing").mkdir()
    owner.scan(tmp_path / "nothing", tmp_path / "results")
    coremark.analyze(tmp_path / "nothing", catalog=tmp_path / "catalog")
    assert "No file was traced" in words(written(tmp_path / "results"))
    assert "The catalog holds no pages" in words(written(tmp_path / "catalog"))


def test_the_report_of_an_unfinished_scan_says_so_and_repeats_no_row(owner, written, tmp_path):
    results = shutil.copytree(owner.home / "results", tmp_path / "results")
    key = read_key(Location.parse(owner.key))
    with pytest.raises(KeyboardInterrupt), Results.writing(Location.parse(results), key) as (opened, _):
        opened.findings.append(opened.findings.read())
        raise KeyboardInterrupt
    text = words(written(results, path="crop.png"))
    assert "was cut short" in text
    assert "Rows 1 to 1 of 1" in text


@pytest.mark.parametrize(
    ("folder", "options", "message"),
    [
        ("source", {}, "neither the results"),
        ("key", {}, "neither the results"),
        ("results", {"recipient": "Nobody"}, "No finding names"),
        ("results", {"path": "*.gif"}, "No suspect's path"),
        ("catalog", {"recipient": LEGAL}, "is a catalog"),
    ],
)
def test_a_report_on_nothing_is_refused(written, folder, options, message):
    with pytest.raises(CoreMarkError, match=message):
        written(folder, **options)


def test_a_report_never_overwrites_a_key(owner):
    with pytest.raises(CoreMarkError, match=r"ends in \.html"):
        coremark.report(owner.home / "results", owner.key)


@needs_chromium
def test_in_a_browser_names_and_paths_stay_text_and_nothing_overflows(written):
    seen = evaluate(
        written(),
        """const picture = document.querySelector(".picture");
        picture.dispatchEvent(new Event("click"));
        return {
          enlarged: picture.getBoundingClientRect().height === innerHeight,
          injected: document.querySelectorAll("img, main script:not([type])").length,
          cells: Array.from(document.querySelectorAll(".listing td"), (cell) => cell.textContent),
          headings: Array.from(document.querySelectorAll(".exhibit h2 bdi"), (name) => name.textContent),
          drawn: Array.from(document.querySelectorAll("image, use"), (it) => it.getBBox().width),
          overflow: document.documentElement.scrollWidth - innerWidth,
          scripted: !document.querySelector(".controls").hidden,
        }""",
    )
    path = "dark <script>alert(2)</script>.png"
    assert (seen["injected"], seen["scripted"], seen["enlarged"]) == (0, True, True)
    assert {MARKUP, path} <= set(seen["cells"])
    assert path in seen["headings"]
    assert min(seen["drawn"]) > 50
    assert seen["overflow"] <= 0


@needs_chromium
def test_an_exhibit_is_printed_on_one_page(written, tmp_path):
    chromium(written(path="photo.jpg"), f"--print-to-pdf={tmp_path / 'report.pdf'}", "--no-pdf-header-footer")
    pages = [page.get_textpage().get_text_range() for page in pypdfium2.PdfDocument(tmp_path / "report.pdf")]
    (exhibit,) = (page for page in pages if "This shows" in page)
    assert exhibit.count("SHA-256") == 3
    assert "What a finding does not prove" in pages[0]


@needs_chromium
def test_a_hundred_thousand_findings_can_be_paged_and_filtered(written, tmp_path):
    paths = [f"inbox/{number:06}\u202e.png" for number in range(MANY)]
    with Results.writing(Location.parse(tmp_path / "results"), Key.generate()) as (results, _):
        fill(
            results.findings,
            path=paths,
            suspect_root="/",
            status="not_found",
            finding_id=paths,
            max_p=1e-6,
            time=TIME,
        )
    seen = evaluate(
        written(tmp_path / "results"),
        """const find = (selector) => document.querySelector(selector);
        const read = () => [find(".position").textContent, find(".listing td").textContent];
        find("[data-step='1']").click();
        const paged = read(), elements = document.querySelectorAll("*").length;
        Object.assign(find("input"), {value: "FOUND 099999"}).dispatchEvent(new Event("input"));
        return {paged, elements, filtered: read()}""",
    )
    assert seen["paged"] == ["Rows 101 to 200 of 100,000", r"inbox/000100\u202e.png"]
    assert seen["filtered"] == ["Rows 1 to 1 of 1 that match “FOUND 099999”", r"inbox/099999\u202e.png"]
    assert seen["elements"] < 2_000


def test_a_hundred_thousand_weak_pages_make_a_report_of_moderate_size(written, tmp_path):
    sources = [f"slides/{number:06}.png" for number in range(MANY)]
    with Catalog.writing(Location.parse(tmp_path / "catalog"), None) as (catalog, _):
        weak = {"status": "marked", "readable": "pooled", "carriers": 20, "reason": "only 20 carriers"}
        fill(catalog.pages, source=sources, source_root="/", page=1, marked_pages=1, **weak)
    report = written(tmp_path / "catalog")
    assert "100,000 of 100,000 pages (100%) can be marked" in words(report)
    assert report.read_text(encoding="utf-8").count("<tr>") < 200
    assert report.stat().st_size < 10e6
