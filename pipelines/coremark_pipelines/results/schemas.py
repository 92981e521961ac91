"""The tables of a results folder. Pages count from 1, and positions are in pixels."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

import pyarrow as pa

from coremark_pipelines.catalog.schemas import TIME
from coremark_pipelines.storage.tables import REVISION, TableFormat


class Status(StrEnum):
    """What became of a suspect page, from the most that can be said of it to the least."""

    TRACED = "traced"  # a mark was proved
    RECOGNIZED = "recognized"  # the page is ours, but no mark was proved
    NOT_FOUND = "not_found"
    ERROR = "error"
    SKIPPED = "skipped"  # not a document


class Reader(StrEnum):
    """What made a finding."""

    CATALOG = "catalog"  # the fingerprint, against the page's reference
    BLIND = "blind"  # the mark id, with the key alone


@dataclass(frozen=True)
class Finding:
    """One result for a suspect page. `docs/tables.md` explains each field, as a column of `findings`."""

    status: str
    path: str = ""
    page: int | None = None
    recipient: str | None = None
    mark_id: int | None = None
    log10_p: float | None = None
    reader: str | None = None
    reason: str | None = None
    source: str | None = None
    source_root: str | None = None
    source_page: int | None = None
    other_sources: int | None = None
    page_id: str | None = None
    z: float | None = None
    carriers: int | None = None
    agreeing: int | None = None
    issued: datetime | None = None
    output: str | None = None
    output_sha256: str | None = None
    source_sha256: str | None = None
    member: str | None = None
    partial: bool | None = None
    merged: bool | None = None
    other_places: tuple[str, ...] | None = None
    strokes_of: str | None = None
    passed_on_in: tuple[str, ...] | None = None
    seconds: float | None = None
    damaged: bool = False
    unopened: bool = False
    reason_code: str | None = None
    evidence: str | None = None
    holders: int | None = None
    other_holders: tuple[str, ...] | None = None
    superseded: bool | None = None
    superseded_time: datetime | None = None
    catalog: str | None = None

    def __post_init__(self) -> None:
        # A table gives lists, which cannot be hashed.
        for name in ("other_places", "passed_on_in", "other_holders"):
            if isinstance(value := getattr(self, name), list):
                object.__setattr__(self, name, tuple(value))


FINDINGS = TableFormat(
    "findings",
    pa.schema(
        {
            "path": pa.string(),
            "page": pa.int32(),  # null for a whole file: a pooled finding, or a file that was not opened
            "status": pa.string(),
            "recipient": pa.string(),
            "mark_id": pa.int64(),
            "log10_p": pa.float64(),
            "reader": pa.string(),
            "reason": pa.string(),
            "source": pa.string(),
            "source_root": pa.string(),
            "source_page": pa.int32(),
            "other_sources": pa.int32(),  # documents, versions and look-alikes that fit as well
            "page_id": pa.string(),
            "z": pa.float64(),
            "carriers": pa.int64(),  # measured
            "agreeing": pa.int64(),
            "issued": TIME,
            "output": pa.string(),
            "output_sha256": pa.string(),
            "source_sha256": pa.string(),
            "suspect_root": pa.string(),  # the folder that `path` is relative to
            "suspect_sha256": pa.string(),
            "suspect_stamp": pa.string(),  # size, and modification time or ETag
            "catalog": pa.string(),  # null in a scan with the key alone
            "max_p": pa.float64(),
            "basis": pa.string(),  # a digest of the options and the catalog's state
            "finding_id": pa.string(),
            "time": TIME,
            "member": pa.string(),  # the path inside a container
            "partial": pa.bool_(),
            "merged": pa.bool_(),
            "other_places": pa.list_(pa.string()),
            "strokes_of": pa.string(),
            "passed_on_in": pa.list_(pa.string()),
            "seconds": pa.float64(),  # the frame's time in a film
            "damaged": pa.bool_(),
            "unopened": pa.bool_(),  # null in the rows of releases that opened no containers
            "reason_code": pa.string(),  # of the decision, if anyone's strokes were proved
            "evidence": pa.string(),  # on which it was made: `attribution.Evidence`, as JSON
            "holders": pa.int32(),
            "other_holders": pa.list_(pa.string()),
            "superseded": pa.bool_(),
            "superseded_time": TIME,
            "scan": pa.string(),  # `provenance.ScanRecord`, as JSON
        }
    ),
    key=("path", "suspect_root"),
    detail=("member", "finding_id"),  # identical members share their findings
    part_rows=500_000,
)

MEASUREMENTS = TableFormat(
    "measurements",
    pa.schema(
        {
            "finding_id": pa.string(),
            "page": pa.int32(),
            "page_id": pa.string(),
            "carrier": pa.int32(),
            "x": pa.float32(),  # on the source page
            "y": pa.float32(),
            "suspect_x": pa.float32(),
            "suspect_y": pa.float32(),
            "vertical": pa.bool_(),
            "shift": pa.float32(),  # right or down, in edits at strength 1
            "value": pa.float32(),  # the shift as it is scored: clipped and weighted
            "agrees": pa.bool_(),  # with the recipient's fingerprint; null if nobody is named
        }
    ),
    key=("finding_id",),
    detail=("page", "page_id", "carrier"),
    bulky=True,
    group_rows=100_000,
    part_rows=2_000_000,
    writing={"use_dictionary": ["finding_id", "page", "page_id", REVISION]},
)

EVIDENCE = TableFormat(
    "evidence",
    pa.schema(
        {
            "finding_id": pa.string(),
            "suspect_picture": pa.binary(),  # a small JPEG
            "suspect_width": pa.int32(),
            "suspect_height": pa.int32(),
            "suspect_outline": pa.list_(pa.float32()),  # of the matched region: x, y, x, y, ...
            "page_picture": pa.binary(),
            "page_width": pa.int32(),
            "page_height": pa.int32(),
            "page_outline": pa.list_(pa.float32()),
            "coverage": pa.float32(),  # the share of the page's carriers that were measured
            "inverted": pa.bool_(),
            "mirrored": pa.bool_(),
            "scores": pa.list_(pa.float32()),  # z of everyone who was given the page, highest first
            "threshold": pa.float32(),  # the z that names a recipient
        }
    ),
    key=("finding_id",),
    bulky=True,
    group_rows=16,
    part_rows=500,
    writing={"compression": "none", "use_dictionary": False, "write_statistics": ["finding_id"]},
)

# The windows that were looked up for each page in which nothing was found. See `scan/new_pages.py`.
DISMISSED = TableFormat(
    "dismissed",
    pa.schema({"suspect_page": pa.string(), "features": pa.binary(), "least_extent": pa.float32()}),
    key=("suspect_page",),
    bulky=True,
    group_rows=250,
    part_rows=2_000,
    writing={"compression": "none", "use_dictionary": False, "write_statistics": ["suspect_page"]},
)

# One row, which says what the dismissed pages have been checked against.
GENERATION = TableFormat(
    "generation",
    pa.schema(
        {
            "name": pa.string(),
            "number": pa.int64(),
            "digest": pa.string(),
            "oldest": pa.int64(),
            "fitted": pa.list_(pa.string()),
            "fitted_in": pa.list_(pa.int64()),
            "page_ids": pa.binary(),
        }
    ),
    key=("name",),
    writing={"use_dictionary": False, "write_statistics": ["name"]},
)
