"""The catalog's tables. Paths are relative to their root, pages count from 1, and sizes are in pixels."""

from __future__ import annotations

from enum import StrEnum

import pyarrow as pa

from coremark_pipelines.storage.tables import REVISION, TableFormat

TIME = pa.timestamp("us")  # UTC; without a zone, so that reading it needs no time zone database


class Status(StrEnum):
    """What became of a page of a copy."""

    MARKED = "marked"
    UNMARKED = "unmarked"  # it has no carriers, and was passed through
    ERROR = "error"  # no copy was written
    SKIPPED = "skipped"  # not a document, and not copied


PAGES = TableFormat(
    "pages",
    pa.schema(
        {
            "source": pa.string(),
            "source_root": pa.string(),  # the folder that `source` is relative to
            "page": pa.int32(),  # null in the one row of a file that could not be analysed
            "status": pa.string(),  # what `embed` makes of it
            "reason": pa.string(),
            "page_id": pa.string(),
            "readable": pa.string(),  # blind, catalog or pooled
            "width": pa.int32(),
            "height": pa.int32(),
            "dpi_x": pa.float32(),
            "dpi_y": pa.float32(),
            "bilevel": pa.bool_(),
            "text_height": pa.float32(),
            "skew": pa.float32(),
            "characters": pa.int32(),
            "carriers": pa.int32(),
            "length_threshold": pa.float32(),
            "thickness_threshold": pa.float32(),
            "pages": pa.int32(),  # in the whole file
            "marked_pages": pa.int32(),
            "source_sha256": pa.string(),
            "source_stamp": pa.string(),  # size, and modification time or ETag
            "time": TIME,
        }
    ),
    key=("source", "source_root"),
    detail=("page",),
    part_rows=150_000,
)

CHARACTERS = TableFormat(
    "characters",
    pa.schema(
        {
            "page_id": pa.string(),
            "block": pa.int32(),
            "line": pa.int32(),
            "sub_line": pa.int32(),
            "left": pa.int32(),
            "top": pa.int32(),
            "right": pa.int32(),  # exclusive, like `bottom`
            "bottom": pa.int32(),
            "core_vertical": pa.bool_(),
            "core_x": pa.int32(),
            "core_y": pa.int32(),
            "core_length": pa.int32(),
            "core_thickness": pa.float32(),
            "selected": pa.bool_(),
        }
    ),
    key=("page_id",),
    bulky=True,
    group_rows=250_000,
    part_rows=4_000_000,
    # A character lies near the one before it, so differences take half the bytes of a dictionary.
    writing={
        "use_dictionary": ["page_id", "core_length", "core_thickness", REVISION],
        "column_encoding": dict.fromkeys(
            ("block", "line", "sub_line", "left", "top", "right", "bottom", "core_x", "core_y"),
            "DELTA_BINARY_PACKED",
        ),
    },
)

RECIPIENTS = TableFormat(
    "recipients",
    pa.schema({"recipient": pa.string(), "mark_id": pa.int64(), "folder": pa.string(), "time": TIME}),
    key=("recipient",),
    keep="oldest",
)

COPIES = TableFormat(
    "copies",
    pa.schema(
        {
            "source": pa.string(),
            "source_root": pa.string(),
            "page": pa.int32(),  # null in an error or skipped row
            "recipient": pa.string(),  # null in the one row of a file that cannot be opened
            "mark_id": pa.int64(),
            "status": pa.string(),
            "reason": pa.string(),
            "readable": pa.string(),
            "page_id": pa.string(),
            "strength": pa.float64(),
            "verified": pa.bool_(),  # null unless the page is marked, and was read back
            "warning": pa.string(),
            "pages": pa.int32(),  # in the whole file
            "marked_pages": pa.int32(),
            "unverified_pages": pa.int32(),  # null unless the copy was read back
            "output_root": pa.string(),
            "output": pa.string(),  # the recipient's folder, then `source`
            "output_bytes": pa.int64(),
            "output_sha256": pa.string(),
            "source_sha256": pa.string(),
            "source_stamp": pa.string(),
            "time": TIME,
        }
    ),
    key=("source", "source_root", "recipient"),
    detail=("page",),
    wildcard=True,
    part_rows=100_000,
)

# `copies` says what is in OUTPUT now. This says who was ever given a page, and rows never leave it.
ISSUED = TableFormat(
    "issued",
    pa.schema(
        {
            "page_id": pa.string(),
            "recipient": pa.string(),
            "mark_id": pa.int64(),
            "source": pa.string(),
            "source_root": pa.string(),
            "page": pa.int32(),
            "source_sha256": pa.string(),
            "output": pa.string(),
            "output_sha256": pa.string(),
            "strength": pa.float64(),
            "time": TIME,
        }
    ),
    key=("page_id", "recipient", "source", "source_root", "page", "output_sha256"),
    keep="oldest",
    group_rows=4_096,
    part_rows=200_000,
)

# Every marked file that was ever written, by its hash: a copy that is filed back is known by it.
OUTPUTS = TableFormat(
    "outputs",
    pa.schema({"output_sha256": pa.string(), "recipient": pa.string()}),
    key=("output_sha256",),
    keep="oldest",
    group_rows=4_096,
    part_rows=500_000,
)

# What the index is built from: each compacted part becomes one index shard.
FEATURES = TableFormat(
    "features",
    pa.schema({"page_id": pa.string(), "features": pa.binary()}),
    key=("page_id",),
    bulky=True,
    group_rows=250,
    part_rows=2_000,
    writing={"compression": "none", "use_dictionary": False, "write_statistics": ["page_id"]},
)
