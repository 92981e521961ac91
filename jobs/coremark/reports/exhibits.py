"""Gather what one finding rests on: its pictures, its map of measured strokes, and the scores."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coremark.reports.charts import ScoreChart, score_chart
from coremark.reports.examination import Review, review
from coremark_core.arrays import Floats, Mask
from coremark_pipelines.results import Reader, Results, Status
from coremark_pipelines.results.provenance import ScanRecord
from coremark_pipelines.storage.tables import Row

POOLED_VIEWS = 4  # pages that are shown for a pooled finding: those with the most strokes
MAP_MARGIN = 0.03  # around the measured strokes, as a share of the page's width
STRIP_ASPECT = 2.0  # a suspect that is this much wider than high gets two thirds of the width, to be legible
DOT_SPACING = 0.4  # a dot's diameter, as a share of the mean distance between strokes
DOT_SIZES = (0.004, 0.02)  # and its limits, as a share of the map's longer side


@dataclass(frozen=True)
class StrokeMap:
    """Measured strokes on the source page, as SVG paths of dots in the page's pixels."""

    box: tuple[int, int, int, int]  # left, top, width, height
    agreeing: str  # all the strokes, if nobody is named
    disagreeing: str
    dot: float


@dataclass(frozen=True)
class View:
    """One page of a suspect: a row of `findings` that has pictures, and its row of `evidence`."""

    finding: Row
    evidence: Row
    strokes: StrokeMap | None

    @property
    def is_strip(self) -> bool:
        """Whether the suspect shows a few lines, and has a source page to stand beside."""
        wide = self.evidence["suspect_width"] >= STRIP_ASPECT * self.evidence["suspect_height"]
        return bool(wide and self.evidence["page_picture"])

    @property
    def aspect(self) -> float:
        """The width over the height of a frame that suits both pictures."""
        sizes = [
            (self.evidence[f"{name}_width"], self.evidence[f"{name}_height"]) for name in ("suspect", "page")
        ]
        return float(round(min(width / height for width, height in sizes if height), 2))


@dataclass(frozen=True)
class Exhibit:
    """A finding with its evidence."""

    finding: Row
    views: list[View]
    pages: int  # of the suspect that it rests on
    scores: ScoreChart | None
    also_named: int  # other recipients whom the same file is traced to
    further_pages: int  # of the same file that name this recipient
    catalog_lacks_page: bool  # a catalog was searched, and only the blind reader found something
    review: Review
    catalog_state: str | None  # the digest of the catalog that has the page, as the scan saw it


class Exhibits:
    """Makes exhibits from one results folder."""

    def __init__(self, results: Results, findings: pa.Table) -> None:
        self._findings = findings
        self._evidence, self._measurements = results.evidence.reader(), results.measurements.reader()

    def of(self, finding: Row) -> Exhibit:
        """Return the exhibit of a finding that is `traced` or `recognized`."""
        same_file = (pc.field("path") == finding["path"]) & (
            pc.field("suspect_root") == finding["suspect_root"]
        )
        member = (
            pc.field("member").is_null()
            if finding["member"] is None
            else pc.field("member") == finding["member"]
        )
        siblings = self._findings.filter(same_file & member)
        traced = siblings.filter(pc.field("status") == Status.TRACED).select(["who", "page"]).to_pylist()
        named = {row["who"] for row in traced} - {finding["who"]}
        further = {row["page"] for row in traced if row["who"] == finding["who"]} - {finding["page"], None}
        evidence = self._evidence_of(finding)
        measured = self._measurements.select([finding["finding_id"]])
        if finding["page"] is None:
            views, pages = (
                self._pooled_views(siblings.to_pylist(), measured),
                len(pc.unique(measured["page"])),
            )
        else:
            views, pages = _view(finding, evidence, measured), 1
        scores = None
        if evidence and evidence["scores"]:
            scores = score_chart(evidence["scores"], finding["z"], evidence["threshold"])
        lacks_page = finding["reader"] == Reader.BLIND and finding["catalog"] is not None
        catalogs = ScanRecord.from_json(finding["scan"]).catalogs if finding["scan"] else ()
        state = next((each.state for each in catalogs if each.location == finding["catalog"]), None)
        again = review(finding["evidence"])
        return Exhibit(finding, views, pages, scores, len(named), len(further), lacks_page, again, state)

    def _evidence_of(self, finding: Row) -> Row | None:
        rows: list[Row] = self._evidence.select([finding["finding_id"]]).to_pylist()
        return rows[0] if rows else None

    def _pooled_views(self, siblings: Sequence[Row], measured: pa.Table) -> list[View]:
        """A pooled finding has no pictures of its own: they are with the findings of its pages."""
        shown = {(row["page"], row["page_id"]): row for row in siblings}
        counts = measured.group_by(["page", "page_id"]).aggregate([("carrier", "count")])
        best = counts.sort_by([("carrier_count", "descending"), ("page", "ascending")])[:POOLED_VIEWS]
        views = []
        for each in best.sort_by("page").to_pylist():
            if row := shown.get((each["page"], each["page_id"])):
                own = (pc.field("page") == each["page"]) & (pc.field("page_id") == each["page_id"])
                views += _view(row, self._evidence_of(row), measured.filter(own))
        return views


def _view(finding: Row, evidence: Row | None, measured: pa.Table) -> list[View]:
    if not evidence or not evidence["suspect_picture"]:
        return []
    return [View(finding, evidence, _stroke_map(evidence, measured) if len(measured) else None)]


def _stroke_map(evidence: Row, measured: pa.Table) -> StrokeMap:
    points = np.c_[measured["x"].to_numpy(), measured["y"].to_numpy()]
    agrees = measured["agrees"].fill_null(True).to_numpy()
    page = np.array([evidence["page_width"], evidence["page_height"]])
    margin = MAP_MARGIN * page[0]
    low, high = np.maximum(points.min(0) - margin, 0), np.minimum(points.max(0) + margin, page)
    (left, top), (width, height) = low.astype(int).tolist(), np.ceil(high - low).astype(int).tolist()
    dot = np.clip(
        DOT_SPACING * math.sqrt(width * height / len(points)), *np.multiply(DOT_SIZES, max(width, height))
    )
    return StrokeMap((left, top, width, height), _dots(points, agrees), _dots(points, ~agrees), round(dot, 1))


def _dots(points: Floats, chosen: Mask) -> str:
    return "".join(f"M{x:.0f} {y:.0f}h0" for x, y in points[chosen].tolist())
