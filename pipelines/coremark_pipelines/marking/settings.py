"""The settings that decide what a copy's mark is: how they are recorded, and when they call for a warning."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from coremark_core.keys import MAX_COLLUDERS, bias_distribution, bias_levels
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.storage.tables import Row

if TYPE_CHECKING:
    from coremark_pipelines.marking.marker import PageFacts
    from coremark_pipelines.marking.summary import MarkingSummary
    from coremark_pipelines.marking.work import MarkingContext

log = logging.getLogger(__name__)

WEAKEST, STRONGEST = 0.25, 3.0  # below, the mark is lost in rounding; above, strokes merge or break
USUAL_MAX_P = 1e-6  # a scan's default threshold
PHOTO_QUALITY = 0.75  # the share of a perfect score that is left in a simulated phone photo
_NAMES_SHOWN = 3
_RISK = "Comparing two markings of a page shows where the mark is, and can be enough to remove it"


@dataclass(frozen=True, slots=True)
class Marking:
    """How one page of one copy is marked. Each field is a column of `copies` and `issued`."""

    strength: float = 1.0
    colluders: int = 1  # the most recipients who may compare their copies; 1 gives fair coins
    has_mark_id: bool = True  # false: strokes only shift, and the key alone reads nothing

    def columns(self) -> Row:
        return asdict(self)


@dataclass(frozen=True, slots=True)
class PageMarkings:
    """How one page is marked for each recipient."""

    usual: Marking
    own: Mapping[str, Marking] = field(default_factory=dict)  # by name, for those who hold it otherwise

    def of(self, recipient: str) -> Marking:
        return self.own.get(recipient, self.usual)


@dataclass(frozen=True)
class Policy:
    """The settings with which copies are made."""

    strength: float = 1.0
    verify: bool = False
    strict: bool = False
    allow_marked: bool = False
    colluders: int = 1
    mark_id: bool = True

    def __post_init__(self) -> None:
        if not WEAKEST <= self.strength <= STRONGEST:
            raise CoreMarkError(f"The strength is a number from {WEAKEST:g} to {STRONGEST:g}.")
        if not isinstance(self.colluders, int) or not 1 <= self.colluders <= MAX_COLLUDERS:
            raise CoreMarkError(f"The number of colluders is a whole number from 1 to {MAX_COLLUDERS}.")

    @property
    def marking(self) -> Marking:
        return Marking(self.strength, self.colluders, self.mark_id)


def same_marking(row: Mapping[str, Any], policy: Policy) -> bool:
    """Tell whether a row of `copies` or `issued` was marked as this policy marks. Old rows have nulls."""
    return bool(
        row["strength"] == policy.strength
        and bias_levels(row["colluders"] or 1) == bias_levels(policy.colluders)
        and (row["has_mark_id"] is not False) == policy.mark_id
    )


def carriers_needed(colluders: int, recipients: int) -> int:
    """Return about how many carriers a photo must show to name one of so many colluders, whatever they do."""
    biases, shares = bias_distribution(bias_levels(colluders))
    summed = 2 * float(shares @ (biases * (1 - biases)) ** 0.5)  # their scores together, for each carrier
    z = math.sqrt(2 * math.log(2 * recipients / USUAL_MAX_P))
    return math.ceil((colluders * z / (summed * PHOTO_QUALITY)) ** 2 / 100) * 100


def too_few_carriers(pages: Sequence[PageFacts], audience: int) -> str | None:
    """Return a warning if a document's pages together cannot resist as many colluders as were asked for."""
    colluders = max(page.markings.usual.colluders for page in pages)
    # A page that is repeated has the same fingerprint each time, so it counts once.
    carriers = sum({page.page_id: page.carriers for page in pages if page.readable}.values())
    if colluders == 1 or not carriers:
        return None
    needed = carriers_needed(colluders, audience)
    if carriers >= needed:
        return None
    return (
        f"too few carriers for {colluders} colluders: the document has {carriers:,} carriers, "
        f"and naming one of them takes about {needed:,}"
    )


def other_method(job: MarkingContext, source: str, methods: Iterable[str | None]) -> str | None:
    """Return a warning if a PDF that is about to be issued again may be marked in another way this time.

    `methods` are those of the marked pages of its earlier copies for the same people. The first release
    recorded none, and always marked born-digital text as a picture.
    """
    earlier = set(methods)
    if job.opening.rasterize and any(method and method.startswith("live") for method in earlier):
        how, advice = "as live text", "Leave out --rasterize"
    elif not job.opening.rasterize and source.lower().endswith(".pdf") and earlier & {None, "rasterized"}:
        how, advice = "with any born-digital text marked as a picture", "Pass --rasterize"
    else:
        return None
    warning = (
        f"it was issued before {how}, so one person may get two different markings of a page. "
        f"{_RISK}. {advice} to issue the same copy again"
    )
    log.warning("%s: %s.", source, warning)
    return warning


class EarlierMarkings:
    """The pages that a job's recipients already hold under other settings. Make it before marking."""

    def __init__(self, job: MarkingContext) -> None:
        self._job = job
        names = pa.array([recipient.name for recipient in job.recipients], pa.string())
        theirs = pc.field("recipient").isin(names)
        differs = _differs(job.policy)
        self._alike = theirs & ~differs
        held = job.catalog.may_have_issued(theirs & differs)
        self._held = self._select(theirs & differs) if held else pa.table({})

    def warn_before(self) -> None:
        """Log who could get a second marking. Which pages they are is known only once they are analysed."""
        if not len(self._held):
            return
        names = sorted(self._held["recipient"].unique().to_pylist())
        log.warning(
            "Copies that were marked with other settings, such as %s, have already been issued to %s. If "
            "this archive has any of their pages, one person will get two different markings of a page. "
            "%s. Keep the earlier --strength, --colluders and --no-mark-id, or hand out only one of the "
            "two copies.",
            self._held["source"][0].as_py(),
            _listed(names),
            _RISK,
        )

    def warn_after(self, summary: MarkingSummary) -> None:
        """Add a warning for each document in which someone now has a second marking of a page."""
        if not len(self._held):
            return
        here = pc.field("source_root") == str(self._job.source)
        twice = self._select(self._alike & here).join(self._held, ["page_id", "recipient"], None, "left semi")
        for row in twice.group_by("source").aggregate([("recipient", "distinct")]).to_pylist():
            warning = (
                f"two different markings of a page have been issued to "
                f"{_listed(sorted(row['recipient_distinct']))}. {_RISK}: hand out only one of them"
            )
            if earlier := summary.warnings.examples.pop(row["source"], None):
                warning = f"{earlier}; {warning}"
            summary.warnings.add(row["source"], warning)

    def _select(self, where: Any) -> pa.Table:
        columns = ["page_id", "recipient", "source"]
        read = [*columns, "source_root", *Marking().columns()]
        return self._job.catalog.issued.reader().select(None, read, where).select(columns)


def _differs(policy: Policy) -> Any:
    """Return the opposite of `same_marking`, as a pyarrow expression."""
    colluders, most = pc.coalesce(pc.field("colluders"), pc.scalar(1)), 2 * bias_levels(policy.colluders)
    return (
        (pc.field("strength") != policy.strength)
        | (colluders < most - 1)
        | (colluders > most)
        | (pc.coalesce(pc.field("has_mark_id"), pc.scalar(True)) != policy.mark_id)
    )


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")
