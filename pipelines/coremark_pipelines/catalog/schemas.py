"""The catalog's tables. Paths are relative to their root, pages count from 1, and sizes are in pixels."""

from __future__ import annotations

from enum import StrEnum

import pyarrow as pa
import pyarrow.compute as pc

from coremark_pipelines.storage.tables import REVISION, Row, TableFormat

TIME = pa.timestamp("us")  # UTC; without a zone, so that reading it needs no time zone database

FIRST_PAGE = pc.field("page").is_null() | (pc.field("page") == 1)  # one row of each file or copy
_SETTINGS = {
    "colluders": pa.int32(),  # as given to `embed`; null in rows of version 1, which means 1
    "has_mark_id": pa.bool_(),  # false after --no-mark-id; null means true
}
_LOOK = {
    "weight": pa.float64(),  # of the page's mark id, as a share of a step; null is the full weight
    "notice": pa.string(),  # the visible line, with `{recipient}` still in it
}
_CONVERSION = {
    "converted": pa.bool_(),  # the pages are those of a PDF that was made from the source
    "left_out": pa.string(),  # what that PDF lacks, and which fonts were replaced in it
}
_IDENTITY = {"identity": pa.string()}  # see `Recipient.identity`; without it the fingerprint is another
_METHOD = {  # null on unmarked pages, and in rows of version 1
    "method": pa.string(),  # pixels, live, live+pixels or rasterized
    "method_reason": pa.string(),  # why born-digital text was rasterized, or why some of it was left
    "stand_in_fonts": pa.string(),
}


class CopyStatus(StrEnum):
    """What became of a page of a copy."""

    MARKED = "marked"
    UNMARKED = "unmarked"  # it has no carriers, and was passed through
    ERROR = "error"  # no copy was written
    SKIPPED = "skipped"  # not a document, and not copied
    PRUNED = "pruned"  # the copy was removed, because its source was withdrawn or corrected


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
            **_METHOD,
            **_CONVERSION,
            "analysis": pa.string(),  # the code for which the catalog keeps the page's analysis, if it does
        }
    ),
    key=("source", "source_root"),
    keyless=True,
    detail=("page",),
    part_rows=150_000,
)

# Every file in which a page was ever seen, unless the page is blank. It leads from a page id to `pages`.
PAGE_SOURCES = TableFormat(
    "page_sources",
    pa.schema({"page_id": pa.string(), "source": pa.string(), "source_root": pa.string()}),
    key=("page_id", "source", "source_root"),
    keyless=True,
    keep="oldest",
    group_rows=4_096,
    part_rows=400_000,
)

# The carriers of an issued page that went on to other people, inside a document that quotes it.
QUOTATIONS = TableFormat(
    "quotations",
    pa.schema(
        {
            "page_key": pa.string(),  # a keyed digest of the quoted page's id, which outlives that page
            "page_id": pa.string(),  # the page that is quoted; null once it is forgotten
            "quotation_id": pa.string(),
            "mark_id": pa.int64(),  # whose strokes they are; null if they may be anyone's
            "carriers": pa.binary(),  # packed bits, one for each carrier of the quoted page
            "source": pa.string(),  # the quoting document, like the next three; null once it is forgotten
            "source_root": pa.string(),
            "page": pa.int32(),
            "source_sha256": pa.string(),
            "time": TIME,
            "shifts": pa.binary(),  # without a mark id, what a forgotten page showed of each carrier
            "legible": pa.bool_(),  # and whether no capture of that page could show them better
        }
    ),
    key=("page_key", "quotation_id"),
    keep="oldest",
    group_rows=1_024,
    part_rows=100_000,
)

_IN_SOURCE = {"source": pa.string(), "source_root": pa.string(), "source_sha256": pa.string()}

# What a source can be made to show beside its catalogued pages. A view has a reference and features, as a
# page has, so a scan finds it among the relatives of any page that it quotes. It has no carriers.
VIEWS = TableFormat(
    "views",
    pa.schema({"page_id": pa.string(), **_IN_SOURCE, "page": pa.int32(), "label": pa.string(), "time": TIME}),
    key=("page_id", "source", "source_root", "source_sha256", "page"),
    keyless=True,
    keep="oldest",
    group_rows=4_096,
    part_rows=400_000,
)

# The sources that hold something which others could see and `embed` could not, such as an encrypted file.
UNREADABLE = TableFormat(
    "unreadable",
    pa.schema(
        {
            **_IN_SOURCE,
            "reason": pa.string(),  # null in a row that says that all of the file has since been searched
            "changed": TIME,  # the file can quote only the copies that were made before this
            "time": TIME,
        }
    ),
    key=("source", "source_root", "source_sha256", "reason"),
    keep="oldest",
)

# Digests of the lines in each reference, by which a scan tells the pages that have a line pixel for pixel.
BANDS = TableFormat(
    "bands",
    pa.schema({"page_id": pa.string(), "bands": pa.binary()}),
    key=("page_id",),
    keyless=True,
    keep="oldest",
    group_rows=1_024,
    part_rows=100_000,
    writing={"use_dictionary": False, "write_statistics": ["page_id"]},
)

# Small pictures of a PDF page's form values and stamps, which tell the filled copies of a form apart.
ANNOTATIONS = TableFormat(
    "annotations",
    pa.schema(
        {"page_id": pa.string(), "source_sha256": pa.string(), "page": pa.int32(), "patches": pa.binary()}
    ),
    key=("page_id", "source_sha256", "page"),
    keep="oldest",
    group_rows=256,
    part_rows=10_000,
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
    keyless=True,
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
    pa.schema(
        {"recipient": pa.string(), "mark_id": pa.int64(), "folder": pa.string(), "time": TIME, **_IDENTITY}
    ),
    key=("recipient", "mark_id", "identity"),  # two writers may enrol namesakes at the same moment
    keep="oldest",
)

# What the lists said of each recipient. It tells namesakes apart, and finds a person who is listed again.
IDENTIFIERS = TableFormat(
    "identifiers",
    pa.schema(
        {
            "recipient": pa.string(),
            "kind": pa.string(),
            "value": pa.string(),
            "time": TIME,
            "mark_id": pa.int64(),  # null in the rows that version 0.2.0 wrote
            **_IDENTITY,
        }
    ),
    key=("recipient", "kind", "value", "mark_id", "identity"),
    keep="oldest",
)

# The mark ids of recipients who were forgotten. Nobody else is ever given one.
RETIRED = TableFormat(
    "retired",
    pa.schema({"mark_id_hex": pa.string()}),  # as text, because a table's first key column is a string
    key=("mark_id_hex",),
    keep="oldest",
)

# The settings with which `embed` has ever made each recipient's copies.
MARKINGS = TableFormat(
    "markings",
    pa.schema({"recipient": pa.string(), "settings": pa.string(), "strength": pa.float64(), **_SETTINGS}),
    key=("recipient", "settings"),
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
            **_SETTINGS,
            **_METHOD,
            **_IDENTITY,
            **_LOOK,
            **_CONVERSION,
        }
    ),
    key=("source", "source_root", "recipient"),
    detail=("page",),
    wildcard=True,
    part_rows=100_000,
)

# The sources that `embed` has missed in their folder. A source that comes back gets a row that says so.
WITHDRAWALS = TableFormat(
    "withdrawals",
    pa.schema({"source": pa.string(), "source_root": pa.string(), "withdrawn": pa.bool_(), "time": TIME}),
    key=("source", "source_root"),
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
            **_SETTINGS,
            "method": pa.string(),
            **_IDENTITY,
            **_LOOK,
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

# What the index is built from. Only the index compacts this table, once it has taken in the new files.
FEATURES = TableFormat(
    "features",
    pa.schema({"page_id": pa.string(), "features": pa.binary()}),
    key=("page_id",),
    keyless=True,
    bulky=True,
    group_rows=250,
    part_rows=2_000,
    writing={"compression": "none", "use_dictionary": False, "write_statistics": ["page_id"]},
)

# The digest of each file that is no table, such as a reference. See `Place`.
FILES = TableFormat(
    "files",
    pa.schema({"key": pa.string(), "path": pa.string(), "size": pa.int64(), "sha256": pa.string()}),
    key=("key", "path", "sha256"),
    keyless=True,
    keep="oldest",
    group_rows=1_024,
    part_rows=400_000,
)

# Each time that a legal hold was placed on a document or a recipient, and each time that one was released.
HOLDS = TableFormat(
    "holds",
    pa.schema(
        {
            "matter": pa.string(),
            "event": pa.string(),  # held or released
            "kind": pa.string(),  # source or recipient
            "name": pa.string(),  # null once it has been forgotten
            "reason": pa.string(),
            "time": TIME,
            "event_id": pa.string(),
        }
    ),
    key=("matter", "event_id"),
)


def marking_row(recipient: str, strength: float, colluders: int | None, has_mark_id: bool | None) -> Row:
    """Return a row of `markings`."""
    settings = {
        "strength": float(strength),
        "colluders": colluders or 1,
        "has_mark_id": has_mark_id is not False,
    }
    return {"recipient": recipient, "settings": " ".join(map(str, settings.values())), **settings}
