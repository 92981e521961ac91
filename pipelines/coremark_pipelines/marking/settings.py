"""The options of marking, and the rule that one which is not given changes nothing for a catalogued page.

Two markings of one page show where its mark is, so a forgotten flag must never make a second one. Each
option is None in a `Policy` unless it was given. `page_markings` then fills in those that belong to a page,
and `handlings` those that decide how a file is opened.
"""

from __future__ import annotations

import math
import threading
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import reduce
from operator import or_
from typing import Any, Self

import pyarrow as pa
import pyarrow.compute as pc

from coremark_core.keys import MAX_COLLUDERS, bias_distribution, bias_levels
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.catalog.schemas import FIRST_PAGE, CopyStatus
from coremark_pipelines.conversion import is_convertible
from coremark_pipelines.conversion.libreoffice import require_program
from coremark_pipelines.documents import DocumentError
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.storage.tables import Row

WEAKEST, STRONGEST = 0.25, 3.0  # below, the mark is lost in rounding; above, strokes merge or break
LONGEST_NOTICE = 200  # characters, which is more than a legible line across a page holds
USUAL_MAX_P = 1e-6  # a scan's default threshold
PHOTO_QUALITY = 0.75  # the share of a perfect score that is left in a simulated phone photo
RISK = "Comparing two markings of a page shows where the mark is, and can be enough to remove it"

_MARKED = pc.field("status") == CopyStatus.MARKED
_LIVE = pc.starts_with(pc.field("method"), "live")
# The first release recorded no method, and always marked born-digital text as a picture.
RASTERIZED = pc.coalesce(pc.field("method_reason") == "--rasterize was given", pc.scalar(False)) | (
    _MARKED & pc.field("method").is_null() & pc.ends_with(pc.utf8_lower(pc.field("source")), ".pdf")
)


@dataclass(frozen=True, slots=True)
class Marking:
    """How one page of one copy is marked. Each field is a column of `copies` and `issued`."""

    strength: float = 1.0
    colluders: int = 1  # the most recipients who may compare their copies; 1 gives fair coins
    has_mark_id: bool = True  # false: strokes only shift, and the key alone reads nothing
    weight: float | None = 0.0  # of the mark id, as a share of a step; None is the full weight
    notice: str | None = None  # with `{recipient}` still in it

    @classmethod
    def of_row(cls, row: Row) -> Self:
        """Read a row's marking. Earlier releases left the columns that they lacked null."""
        has_mark_id = row["has_mark_id"] is not False
        weight = row["weight"] if has_mark_id else 0.0
        return cls(row["strength"], row["colluders"] or 1, has_mark_id, weight, row["notice"])

    def columns(self) -> Row:
        return {name: getattr(self, name) for name in MARKING_COLUMNS}

    def moves_strokes_as(self, other: Marking) -> bool:
        """Tell whether the two give one recipient the same strokes."""
        ours, theirs = ((each.strength, bias_levels(each.colluders), each.weight) for each in (self, other))
        return ours == theirs


MARKING_COLUMNS = tuple(each.name for each in fields(Marking))
SOURCE_MARKING_COLUMNS = ["source", "source_root", "page", "revision", *MARKING_COLUMNS]
_HELD_COLUMNS = ["page_id", *MARKING_COLUMNS]
_MOST_FOLLOWED = 200_000  # rows at a time, or pages in all: beyond that, looking pages up again costs less


@dataclass(frozen=True, slots=True)
class Handling:
    """How a source is opened. This decides which pages it has."""

    convert: bool = False
    rasterize: bool = False


@dataclass(frozen=True, kw_only=True)
class Policy:
    """The options with which copies are made. None stands for one that was not given."""

    strength: float | None = None
    colluders: int | None = None
    mark_id: bool | None = None
    full_weight: bool | None = None
    notice: str | None = None  # the empty text asks for no notice
    rasterize: bool | None = None
    convert: bool | None = None
    verify: bool = False
    strict: bool = False
    allow_marked: bool = False

    def __post_init__(self) -> None:
        strength, colluders, notice = self.strength, self.colluders, self.notice or ""
        if strength is not None and not WEAKEST <= strength <= STRONGEST:
            raise CoreMarkError(f"The strength is a number from {WEAKEST:g} to {STRONGEST:g}.")
        if colluders is not None and not (isinstance(colluders, int) and 1 <= colluders <= MAX_COLLUDERS):
            raise CoreMarkError(f"The number of colluders is a whole number from 1 to {MAX_COLLUDERS}.")
        if len(notice) > LONGEST_NOTICE or {"Cc", "Cs", "Zl", "Zp"} & set(map(unicodedata.category, notice)):
            raise CoreMarkError(f"The notice is one line of text, of at most {LONGEST_NOTICE} characters.")
        if self.full_weight and self.mark_id is False:
            raise CoreMarkError(
                "--full-weight sets the weight of the mark id, which --no-mark-id leaves out."
            )

    def applied_to(
        self,
        earlier: Marking | None,
        least_weight: Callable[[float], float],
        of_source: Marking | None = None,
    ) -> Marking:
        """Return a page's earlier marking, or else its source's or the usual one, with the given options.

        `least_weight` gives what the page needs at a strength. A new page takes no weight from its source.
        """
        base = earlier or of_source or Marking()
        strength, colluders = float(self.strength or base.strength), self.colluders or base.colluders
        has_mark_id = bool(self.full_weight) or (base.has_mark_id if self.mark_id is None else self.mark_id)
        if not has_mark_id or self.full_weight:
            weight = None if has_mark_id else 0.0
        elif earlier and earlier.has_mark_id and (earlier.weight is not None or self.full_weight is None):
            weight = earlier.weight
        else:
            weight = least_weight(strength)
        notice = base.notice if self.notice is None else self.notice.strip() or None
        return Marking(strength, colluders, has_mark_id, weight, notice)

    def contradicted(self) -> Any:
        """Return a pyarrow expression for the rows of `copies` that the given options would change."""
        has_mark_id = pc.coalesce(pc.field("has_mark_id"), pc.scalar(True))
        colluders, tests = pc.coalesce(pc.field("colluders"), pc.scalar(1)), []
        if self.strength is not None:
            tests.append(pc.field("strength") != self.strength)
        if self.colluders is not None:
            most = 2 * bias_levels(self.colluders)
            tests.append((colluders < most - 1) | (colluders > most))
        if self.mark_id is not None:
            tests.append(has_mark_id != self.mark_id)
        if self.full_weight is not None:
            tests.append((has_mark_id & pc.field("weight").is_null()) != self.full_weight)
        if self.rasterize is not None:
            tests.append(_LIVE if self.rasterize else RASTERIZED)
        contradicted = _MARKED & reduce(or_, tests, pc.scalar(False))
        if self.notice is not None:
            contradicted |= pc.coalesce(pc.field("notice"), pc.scalar("")) != self.notice.strip()
        return pc.coalesce(contradicted, pc.scalar(False)) & pc.field("page").is_valid()


def require_tools(policy: Policy, names: str = "") -> None:
    """Raise unless this host can convert, and print the notice with these letters of names, if it must."""
    if policy.convert:
        require_program()
    if policy.notice:
        from coremark_pipelines.documents.notice import lettering  # it loads HarfBuzz

        try:
            lettering(policy.notice.replace("{recipient}", names))
        except DocumentError as error:
            raise CoreMarkError(f"{str(error)[0].upper()}{str(error)[1:]}.") from None


@dataclass(frozen=True, slots=True)
class PageMarkings:
    """How one page is marked for each recipient."""

    usual: Marking
    own: Mapping[str, Marking] = field(default_factory=dict)  # by name, for those who keep another
    second: tuple[str, ...] = ()  # who holds the page already, and is about to get other strokes

    def of(self, recipient: str) -> Marking:
        return self.own.get(recipient, self.usual)


class HeldMarkings:
    """The distinct markings in which some pages are held, for a writer that stays open. Threads may share it.

    A page of a portal has thousands of holders, and nearly always one marking. This follows the new rows of
    `issued`, so that a request need not look through them all.
    """

    def __init__(self, catalog: Catalog) -> None:
        self._issued, self._lock = catalog.issued, threading.Lock()
        self._reader, self._seen = self._issued.reader(), self._issued.parts()
        self._by_page: dict[str, set[Marking]] = {}

    def catch_up(self) -> None:
        """Take in the rows that the catalog's last refresh has brought."""
        with self._lock:
            parts = self._issued.parts()
            rows = sum(part.rows or 0 for part in set(parts) - set(self._seen))
            if max(rows, len(self._by_page)) > _MOST_FOLLOWED:
                self._by_page.clear()
            elif rows and self._by_page:
                self._add(self._issued.rows_since(self._seen, _HELD_COLUMNS))
            self._seen = parts
            self._reader.release()

    def of(self, page_id: str) -> frozenset[Marking]:
        with self._lock:
            if page_id not in self._by_page:
                rows = self._reader.stored([page_id], _HELD_COLUMNS)
                self._by_page[page_id] = set()
                self._add(rows)
            return frozenset(self._by_page[page_id])

    def _add(self, rows: pa.Table) -> None:
        for row in rows.group_by(_HELD_COLUMNS, use_threads=False).aggregate([]).to_pylist():
            if row["page_id"] in self._by_page:
                self._by_page[row["page_id"]].add(Marking.of_row(row))


def page_markings(
    policy: Policy,
    catalog: Catalog,
    page_id: str,
    names: Collection[str],
    least_weight: Callable[[float], float],
    followed: HeldMarkings | None,
) -> PageMarkings | None:
    """Give each holder of a page their own latest marking of it, and anyone else the latest of all.

    Return None for a page that nobody holds.
    """
    if followed:
        if not (distinct := followed.of(page_id)):
            return None
        usual, *others = {policy.applied_to(each, least_weight) for each in distinct}
        if not others and all(map(usual.moves_strokes_as, distinct)):  # then it matters not who holds which
            return PageMarkings(usual)
    rows = catalog.readers["issued"].stored([page_id], ["page_id", "recipient", "time", *MARKING_COLUMNS])
    if not len(rows):
        return None
    rows = rows.sort_by("time")
    usual = policy.applied_to(Marking.of_row(rows[-1:].to_pylist()[0]), least_weight)
    held: dict[str, list[Marking]] = {}
    for row in rows.filter(pc.is_in(rows["recipient"], pa.array(names, pa.string()))).to_pylist():
        held.setdefault(row["recipient"], []).append(Marking.of_row(row))
    theirs = {name: policy.applied_to(markings[-1], least_weight) for name, markings in held.items()}
    second = tuple(name for name in held if not any(map(theirs[name].moves_strokes_as, held[name])))
    return PageMarkings(usual, {name: each for name, each in theirs.items() if each != usual}, second)


def source_markings(copies: pa.Table, root: str) -> dict[str, Marking]:
    """Return the marking of each source's latest copy, by name. The new pages of a correction take it."""
    rows = copies.filter((pc.field("source_root") == root) & (pc.field("page") == 1)).sort_by("revision")
    latest = {name: number for number, name in enumerate(rows["source"].to_pylist())}
    chosen = rows.select(SOURCE_MARKING_COLUMNS).take(pa.array(latest.values(), pa.int64()))
    return {row["source"]: Marking.of_row(row) for row in chosen.to_pylist()}


def handlings(policy: Policy, catalog: Catalog, root: str, sizes: Mapping[str, int]) -> dict[str, Handling]:
    """Return how to open some files of a folder, which are given by name with their sizes in bytes.

    These options change a page's id, so they are kept by the file's name. In another folder, as after an
    archive was moved, the size must agree too.
    """
    given = Handling(bool(policy.convert), bool(policy.rasterize))
    result = {name: replace(given, convert=given.convert and is_convertible(name)) for name in sizes}
    asked = [name for name in sizes if is_convertible(name) or name.lower().endswith(".pdf")]
    if not asked or None not in (policy.convert, policy.rasterize):
        return result
    columns = [
        "source",
        "source_root",
        "source_stamp",
        "page_id",
        "status",
        "method",
        "method_reason",
        "converted",
    ]
    rows = catalog.readers["pages"].select(asked, [*columns, "page"], FIRST_PAGE | RASTERIZED)

    def of_these_files(where: Any) -> list[Row]:
        found = rows.filter(where).to_pylist()
        return [
            row
            for row in found
            if row["source_root"] == root or row["source_stamp"].startswith(f"{sizes[row['source']]}:")
        ]

    for row in of_these_files(pc.field("converted")) if policy.convert is None else ():
        result[row["source"]] = replace(result[row["source"]], convert=True)
    if policy.rasterize is None and (pictured := of_these_files(RASTERIZED)):
        issued = set(catalog.holders(row["page_id"] for row in pictured)["page_id"].to_pylist())
        for name in {row["source"] for row in pictured if row["page_id"] in issued}:
            result[name] = replace(result[name], rasterize=True)
    return result


def carriers_needed(colluders: int, recipients: int) -> int:
    """Return about how many carriers a photo must show to name one of so many colluders, whatever they do."""
    biases, shares = bias_distribution(bias_levels(colluders))
    summed = 2 * float(shares @ (biases * (1 - biases)) ** 0.5)  # their scores together, for each carrier
    z = math.sqrt(2 * math.log(2 * recipients / USUAL_MAX_P))
    return math.ceil((colluders * z / (summed * PHOTO_QUALITY)) ** 2 / 100) * 100
