"""The one decision of whom to name. It takes values and returns values, so it can be made again later.

A name rests on two things. The strokes on the suspect were made for that recipient, which the bound on their
score proves. And nobody else could get at those strokes, which holds only if no view of any other document
bears them, or could. `RULES` lists, in order, every reason to withhold a name. Both readers go through it.

A field of `Evidence` that is None was not looked up, and that withholds the name too. So a new route by
which a finding is made names nobody until it has gathered everything.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields

EVIDENCE_VERSION = 1
NAMED, LEAD = "named", "lead"  # the codes of the two decisions that give a name


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What is known about one claim: that a suspect came from one recipient's copy.

    Each bound is the logarithm of the chance that any uninvolved recipient would score as high in any test
    of the file. A place is a document of the archive, in words such as "memo.pdf, page 2".
    """

    max_p: float
    log10_p: float  # the bound on all the strokes that were measured
    by_mark_id: bool = False  # the claim is the blind reader's
    key_alone: bool = False  # the scan had no catalog, so none of the fields below can be known

    log10_p_unshared: float | None = None  # the bound without the strokes that `bearing` have
    log10_p_own: float | None = None  # and without any that another view may have, or that were not checked
    bearing: tuple[str, ...] | None = None  # the places in which this recipient's strokes were found
    unsure: tuple[str, ...] | None = None  # those in which they cannot be ruled out
    unsearched: tuple[str, ...] | None = None  # those that are younger than the copy, and were not searched
    incomplete: bool | None = None  # a repair has accepted the loss of records that are younger than it

    is_source: bool | None = None  # the suspect is, byte for byte, a document of the archive
    is_others_copy: bool | None = None  # or a copy that was made for someone else
    second_fingerprint: bool | None = None  # the strokes were moved once more, for nobody in the catalog
    forgotten: bool | None = None  # the recipient has been forgotten
    overruled: bool | None = None  # a fingerprint on the same page has settled what a mark id claims

    def proves(self, log10_p: float | None) -> bool:
        """Tell whether a bound is within the accepted chance. One that is unknown, or NaN, is not."""
        return log10_p is not None and log10_p <= math.log10(self.max_p)

    def to_json(self) -> str:
        return json.dumps({"version": EVIDENCE_VERSION} | asdict(self), ensure_ascii=False)

    @classmethod
    def from_json(cls, text: str) -> Evidence:
        """Read what `to_json` wrote. Raises ValueError if a later release wrote it in a newer form."""
        stored = json.loads(text)
        if stored.pop("version") > EVIDENCE_VERSION:
            raise ValueError("the evidence has a newer format")
        stored |= {name: tuple(each) for name, each in stored.items() if isinstance(each, list)}
        return cls(**stored)


@dataclass(frozen=True)
class Decision:
    """Whether to name the recipient, and why."""

    code: str  # `NAMED`, `LEAD`, or the code of the rule that withholds the name
    reason: str | None = None  # for a name that is withheld, it completes "The strokes are theirs, but"

    @property
    def named(self) -> bool:
        return self.code in (NAMED, LEAD)


@dataclass(frozen=True)
class Rule:
    """One reason to withhold a name."""

    code: str
    requires: str  # what holds if the rule lets a name pass, as a report says it
    objection: Callable[[Evidence], str | None]
    needs_catalog: bool = True


def _not_proved(evidence: Evidence) -> str | None:
    return None if evidence.proves(evidence.log10_p) else "they could agree so well by chance"


def _evidence_missing(evidence: Evidence) -> str | None:
    missing = [each.name for each in fields(evidence) if getattr(evidence, each.name) is None]
    return f"some evidence was not looked up ({', '.join(missing)})" if missing else None


def _forgotten(evidence: Evidence) -> str | None:
    return "the recipient has been forgotten" if evidence.forgotten else None


def _overruled(evidence: Evidence) -> str | None:
    return "the page's fingerprint overrules its mark id" if evidence.overruled else None


def _passed_on(evidence: Evidence) -> str | None:
    if evidence.proves(evidence.log10_p_unshared):
        return None
    return f"they were also passed on in {some_of(evidence.bearing)}"


def _archive_file(evidence: Evidence) -> str | None:
    return "this very file is one of the archive's own documents" if evidence.is_source else None


def _others_copy(evidence: Evidence) -> str | None:
    return "this very file was issued to someone else" if evidence.is_others_copy else None


def _unsearched(evidence: Evidence) -> str | None:
    if not evidence.unsearched:
        return None
    return (
        f"they may be hidden in {some_of(evidence.unsearched)}, which could not be searched. Run "
        "`coremark embed` on the folder that has it, with its password if it has one, or "
        "`coremark forget` it if you know that it quotes no copy"
    )


def _incomplete(evidence: Evidence) -> str | None:
    return "the catalog has lost records that may show who else had them" if evidence.incomplete else None


def _not_ruled_out(evidence: Evidence) -> str | None:
    if evidence.proves(evidence.log10_p_own):
        return None
    if not evidence.unsure:
        return "too many pages share this text to check that none of them passed these strokes on"
    return f"it cannot be ruled out that they were also passed on in {some_of(evidence.unsure)}"


def _second_fingerprint(evidence: Evidence) -> str | None:
    if not evidence.second_fingerprint:
        return None
    return (
        "they were marked again for someone whom the catalog does not know. It may be older than that copy, "
        "or the copy may be another catalog's"
    )


RULES = (
    Rule("not_proved", "The strokes agree with the recipient's mark beyond chance.", _not_proved, False),
    Rule("evidence_missing", "All the evidence that the other rules need was looked up.", _evidence_missing),
    Rule("forgotten", "The recipient has not been forgotten.", _forgotten),
    Rule("overruled", "No fingerprint on the page overrules the mark id, if one was read.", _overruled),
    Rule("passed_on", "The proof stands without the strokes found in other documents.", _passed_on),
    Rule("archive_file", "The suspect is not one of the archive's own files.", _archive_file),
    Rule("others_copy", "The suspect is not a file that was issued to someone else.", _others_copy),
    Rule("unsearched", "Every document that could quote the copy has been searched.", _unsearched),
    Rule("incomplete", "The catalog has lost no record since the copy was made.", _incomplete),
    Rule("not_ruled_out", "The proof stands without any stroke that others may have.", _not_ruled_out),
    Rule("second_fingerprint", "The strokes were not marked again for someone else.", _second_fingerprint),
)


def decide(evidence: Evidence, rules: Sequence[Rule] = RULES) -> Decision:
    """Return the first objection to naming the recipient, or else that they are named.

    A name that rests on a mark id is only a lead. An id can be painted onto another page, and the key alone
    knows of no quotation and no namesake.
    """
    for rule in rules:
        if not (rule.needs_catalog and evidence.key_alone) and (reason := rule.objection(evidence)):
            return Decision(rule.code, reason)
    return Decision(LEAD if evidence.by_mark_id or evidence.key_alone else NAMED)


def some_of(places: Sequence[str] | None) -> str:
    """Name the first of some places, and count the others."""
    if not places:
        return "another document"
    more = len(places) - 1
    return places[0] + (f" and {more:,} other place{'s' * (more > 1)}" if more else "")
