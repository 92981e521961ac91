"""The benchmark of the paper's experiments still runs, in Pillow's own font."""

import numpy as np
import pytest
from PIL import ImageFont

pytest.importorskip("matplotlib", reason="needs the dependency group `benchmarks`")
pytest.importorskip("skimage", reason="needs the dependency group `benchmarks`")

from skimage.metrics import structural_similarity

from benchmarks import peer
from benchmarks.paper import __main__ as benchmark
from benchmarks.paper import cells, experiments, pages
from benchmarks.paper.channels import Attack, Leak
from benchmarks.paper.methods import BLIND, GIVEN
from benchmarks.paper.tables import Table
from benchmarks.report import DOCS
from coremark_core.simulation import typeset

BITS = np.random.default_rng(0).random(36) < 0.5


@pytest.fixture(scope="module")
def page():
    return typeset(inches=(3.4, 1.5), dpi=600, points=10, margin=0.15, bilevel=True)


def test_a_table_is_measured_once_and_written_between_the_prose(tmp_path, monkeypatch):
    for module in (pages, benchmark):
        monkeypatch.setattr(module, "load_font", lambda name: ImageFont.load_default(10))
    settings = [(["Arial"], 10, Attack("jpeg", 50))]
    rows = [
        experiments.row("JPEG", "ours", (experiments.PLAIN, GIVEN), settings, 1, [bar], True)
        for bar in (99, 101)
    ]
    doc = tmp_path / "page.md"
    doc.write_text("Before.\n<!-- tiny -->\nstale\n<!-- end -->\nAfter.\n")
    for _ in range(2):
        benchmark.run([Table("tiny", [50], rows, "quality")], doc, cells.Store(tmp_path / "cache"))
        monkeypatch.setattr(cells, "Sample", None)
    text = doc.read_text()
    assert "| 64 | 100.0 |" in text and "| 64 | **100.0** |" in text
    assert text.startswith("Before.") and text.endswith("After.\n") and "stale" not in text
    assert (tmp_path / "images" / "benchmark-tiny.png").exists()


def test_every_table_has_its_place_in_the_docs():
    text = (DOCS.parent / "benchmarks/paper/README.md").read_text(encoding="utf-8")
    for table in experiments.all_tables():
        assert f"<!-- {table.name} -->" in text
        assert all(len(row.figures) == len(table.columns) for row in table.rows)
        assert all(cell.key for figure in table.figures() for cell in figure.cells)


@pytest.mark.parametrize(
    ("method", "way"), [(experiments.PLAIN, GIVEN), (experiments.MODULATED, BLIND)], ids=["given", "blind"]
)
def test_a_photo_is_read_and_the_bits_come_from_the_mark(page, method, way):
    marked = method.embed(page, BITS)

    def right(shown):
        return np.mean(marked.readers[way](Leak(shown, 0).capture(Attack("print-camera"))) == BITS)

    assert right(marked.page) > 0.95
    assert right(page) < 0.8


@pytest.mark.parametrize("name", experiments.BASELINES)
def test_a_baseline_reads_what_it_wrote(page, name):
    marked = experiments.BASELINES[name].embed(page, BITS)
    assert np.mean(marked.readers[GIVEN](Leak(marked.page, 0).capture(Attack("none"))) == BITS) > 0.85


def test_ssim_of_the_changed_part_is_that_of_the_whole(page, monkeypatch):
    page = page[:400, :700]
    marked = page.copy()
    marked[150:200, 300:303] ^= 255
    monkeypatch.setattr(pages, "A4_PIXELS", 390 * 690)
    whole = structural_similarity(page, marked, gaussian_weights=True, use_sample_covariance=False)
    assert 1 - cells.a4_ssim(page, marked) == pytest.approx(1 - whole, rel=0.01)


def test_the_comparison_with_the_peer_runs_and_restores_its_geometry():
    class Stripes:
        """Stands in for the peer: a bit is a stripe's brightness."""

        def embed(self, colour, bits):
            return (
                colour // 2 + 100 * bits[np.arange(colour.shape[1]) * 40 // colour.shape[1], None]
            ).astype("u1")

        def extract(self, colour, count):
            return colour[8, :, 0].reshape(count, -1).mean(1) > 177

    sheet = typeset(inches=(2, 1), margin=0.1)
    tables = peer.compare(Stripes(), [sheet], {"screenshot": Attack("screenshot")})
    assert "| screenshot | 100 | 1 of 1 | 0 of 1 | 1 of 1 |" in tables["accuracy"]
