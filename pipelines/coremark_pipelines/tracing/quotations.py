"""The catalog's table of quotations: strokes that are known to have gone on in another document.

A row is filed under a keyed digest of the quoted page's id, and not under the id. It can then outlive
`forget` without saying which page it was about.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from coremark_core.arrays import Floats, Ints, Mask
from coremark_core.keys import Key, Recipient
from coremark_pipelines.catalog import Catalog, CatalogSnapshot
from coremark_pipelines.storage.tables import Row, table_time

FORGOTTEN = "a document that has since been forgotten"
_SHIFT_STEPS, _UNMEASURED = 16, -128  # of a stored shift: to an edit, and the value that stands for none


@dataclass(frozen=True)
class Quoted:
    """Some of a page's strokes, as another document has them."""

    shown: Mask  # for each of the page's carriers
    carrier: Ints  # those that were measured there
    shift: Floats
    legible: bool  # no capture of that document can show them better
    place: str | None = None  # which document it is, if they are known to be one recipient's


def page_key(key: Key, page_id: str) -> str:
    """Return the name under which quotations of a page are filed."""
    return key.stream("quoted page", bytes.fromhex(page_id), 16).hex()


def quotation(key: Key, page_id: str, mark_id: int | None, carriers: Mask) -> Row:
    """Return the columns that say which strokes went on, and whose. None stands for anyone's."""
    return {
        "page_key": page_key(key, page_id),
        "mark_id": mark_id,
        "carriers": np.packbits(carriers).tobytes(),
    }


def measured_quotation(key: Key, page_id: str, quoted: Quoted) -> Row:
    """Return the columns that say where some strokes lay, so that it can be asked later whose they were."""
    shifts = np.full(len(quoted.shown), _UNMEASURED, np.int8)
    shifts[quoted.carrier] = np.clip(np.rint(np.nan_to_num(quoted.shift) * _SHIFT_STEPS), -127, 127)
    return quotation(key, page_id, None, quoted.shown) | {
        "shifts": shifts.tobytes(),
        "legible": quoted.legible,
    }


def in_source(row: Row, sha256: str, page: int | None) -> Row:
    """Add to a quotation the file and the page that hold it. Without a page, it is held out of sight."""
    identity = ascii((sha256, page, row["page_key"], row["mark_id"], row["carriers"])).encode()
    name = hashlib.blake2b(identity, digest_size=12).hexdigest()
    return row | {"page": page, "source_sha256": sha256, "quotation_id": name}


def nameless(rows: Iterable[Row]) -> list[Row]:
    """Return rows of the table that say the same about strokes, and nothing about any page or document."""
    hidden = dict.fromkeys(("page_id", "source", "source_root", "page", "source_sha256"))
    hidden["time"] = table_time()
    names = ("page_key", "mark_id", "carriers", "shifts", "legible")
    kept = [{name: row.get(name) for name in names} for row in rows]
    ids = [hashlib.blake2b(ascii(row).encode(), digest_size=8).hexdigest() for row in kept]
    return [row | hidden | {"quotation_id": each} for row, each in zip(kept, ids, strict=True)]


def recorded_strokes(rows: Iterable[Row], recipient: Recipient, carriers: int) -> Iterator[Quoted]:
    """Yield the strokes that went on and are or may be a recipient's, given one page's rows."""
    for row in rows:
        if row["mark_id"] in (None, recipient.mark_id) and row["carriers"]:
            shown = np.unpackbits(np.frombuffer(row["carriers"], np.uint8), count=carriers) > 0
            shifts = np.frombuffer(row.get("shifts") or b"", np.int8)
            measured = np.flatnonzero(shifts != _UNMEASURED)
            yield Quoted(
                shown, measured, shifts[measured] / _SHIFT_STEPS, bool(row.get("legible")), _place(row)
            )


def retire_pages(catalog: Catalog, key: Key, page_ids: Iterable[str]) -> None:
    """Record that these page ids must never be used again, in rows that have no carriers."""
    rows = (quotation(key, page_id, None, np.zeros(0, bool)) for page_id in page_ids)
    catalog.quotations.append(nameless(rows))


def usable_id(catalog: CatalogSnapshot, key: Key, page_id: str) -> str:
    """Return the id under which a page is marked, which is another one if the page was once forgotten.

    The catalog no longer knows where that page's old strokes went. A new id gives it new fingerprints.
    """
    while any(not row["carriers"] for row in catalog.quotations_of([page_key(key, page_id)])):
        page_id = next_id(page_id)
    return page_id


def next_id(page_id: str) -> str:
    """Return the id that a page gets when its present one has been retired."""
    return hashlib.blake2b(bytes.fromhex(page_id), digest_size=len(page_id) // 2, person=b"again").hexdigest()


def went_on_unseen(catalog: CatalogSnapshot, mark_id: int) -> bool:
    """Tell whether a page that the catalog no longer has may bear this mark id at second hand."""
    where = (pc.field("mark_id") == mark_id) & pc.field("source").is_null()
    return bool(len(catalog.readers[catalog.quotations.format.name].select(None, where=where)))


def place_name(source: str, page: int | None) -> str:
    """Return what findings call a page of a source, or else the whole of it."""
    return f"{source}, page {page}" if page else source


def _place(row: Row) -> str | None:
    if row["source"] is None:
        return None if row["mark_id"] is None else FORGOTTEN
    return place_name(row["source"], row["page"])
