"""The `forget` job: remove documents and recipients from a catalog, so that nothing of them remains.

It fences off the other jobs, and commits what the user agreed to as the fact `forgetting`. Other jobs refuse
the catalog while that stands, because a catalog that is half forgotten could name the wrong person. Every
later step can be repeated, so the next `forget` finishes the work of one that was killed.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

from coremark_core.keys import Key, Recipient
from coremark_pipelines.catalog import Catalog, CatalogSnapshot, refuse_if_old
from coremark_pipelines.catalog.receipt import OUTPUT_FACT
from coremark_pipelines.compat.unviewed_sources import record_earlier_quotations
from coremark_pipelines.errors import CoreMarkError, StorageError
from coremark_pipelines.index import grow_index
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.recipients import Register
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.compaction import compact, fence
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.tables import Row
from coremark_pipelines.tracing.forgetting import record_before_forgetting
from coremark_pipelines.tracing.quotations import retire_pages
from coremark_pipelines.upkeep.erasing import erase, replace_pictures, shared_forms
from coremark_pipelines.upkeep.holds import held_targets, strike_names
from coremark_pipelines.upkeep.survey import ForgetSummary, Survey, find_targets, refuse_unknown, take_survey
from coremark_pipelines.upkeep.targets import Targets

log = logging.getLogger(__name__)

Confirm = bool | Callable[[ForgetSummary], bool]

# Before it holds a request, the fact says only that the others must keep out. After the erasing, it holds
# digests in place of the names, so that the commits which held the names can be deleted while it stands.
_SURVEYING, _ERASED = "surveying", "erased"


@dataclass(frozen=True)
class _Request:
    """What the user agreed to."""

    sources: list[str]
    names: list[str]  # of the recipients, as the user gave them
    recipients: list[tuple[str, int]]
    page_ids: list[str]
    forms: list[Row]  # see `erasing.shared_forms`
    summary: ForgetSummary

    @property
    def targets(self) -> Targets:
        return Targets(tuple(self.sources), tuple(Recipient(*each) for each in self.recipients))

    @classmethod
    def of(cls, fact: dict[str, Any]) -> _Request:
        fields = {name: value for name, value in fact.items() if name not in {"version", "summary"}}
        summary: Row = {
            name: tuple(it) if isinstance(it, list) else it for name, it in fact["summary"].items()
        }
        return cls(**fields, summary=replace(ForgetSummary(**summary), resumed=True))


def run_forget(
    folder: Location,
    key: Key,
    sources: Sequence[str],
    names: Sequence[str],
    confirm: Confirm,
    opening: OpenOptions,
    runner: Runner,
) -> ForgetSummary:
    """Forget documents and recipients, if `confirm` is true or returns true for what would go."""
    seen = CatalogSnapshot.open(folder, key, unfinished=True)
    earlier = seen.facts.get("forgetting")
    runner.holds_key = True
    with runner:
        if earlier and not (_SURVEYING in earlier and (sources or names)):
            return _resume(seen, key, [*sources, *names], confirm, opening, runner)
        if not sources and not names:
            raise CoreMarkError("Say what to forget, with --source NAME or --recipient NAME.")
        refuse_if_old(seen)
        # Without the lease, so that other jobs neither wait for a person's answer nor are stopped by a slip.
        targets, survey = _survey(seen, key, sources, names, runner)
        shown = survey.summary
        if not (confirm(shown) if callable(confirm) else confirm):
            return shown

        with Catalog.writing(folder, key, runner, unfinished=True) as (catalog, _):
            if catalog.facts.get("forgetting") != earlier:
                raise _changed(folder)
            grow_index(catalog, runner)
            record_earlier_quotations(catalog, key, opening, runner)
            fence(catalog.tables, runner, forgetting={_SURVEYING: True})
            try:
                catalog.refresh()
                if _files(catalog) != _files(seen):
                    targets, survey = _survey(catalog, key, sources, names, runner)
                agreed = (shown.documents, shown.recipients)
                if confirm is not True and agreed != (survey.summary.documents, survey.summary.recipients):
                    raise _changed(folder)
                grow_index(catalog, runner)
                log.info("Recording which marks these pages passed on")
                record_before_forgetting(catalog, key, survey.page_ids + survey.shared_page_ids, runner)
                people = [(each.name, each.mark_id) for each in targets.recipients]
                forms = shared_forms(catalog, targets, survey)
            except (CoreMarkError, KeyboardInterrupt):
                with suppress(StorageError):
                    catalog.record(forgetting=None)
                raise
            request = _Request(list(sources), list(names), people, survey.page_ids, forms, survey.summary)
            catalog.record(forgetting=asdict(request))
            return _finish(catalog, key, request, survey, opening, runner)


def _survey(
    catalog: CatalogSnapshot, key: Key, sources: Sequence[str], names: Sequence[str], runner: Runner
) -> tuple[Targets, Survey]:
    """Find what goes. A name that fits nothing is a slip, after which the user would think it forgotten."""
    targets = find_targets(catalog, key, sources, names, "forgotten")
    survey = take_survey(catalog, targets, held_targets(catalog), runner)
    refuse_unknown(survey.unmatched, "forgotten")
    if survey.holds:
        raise CoreMarkError(
            f"Some of that is under a legal hold, for the matter {' and '.join(map(repr, survey.holds))}. "
            "`coremark hold` lists what is held, and releases it. Nothing was forgotten."
        )
    return targets, survey


def _resume(
    seen: CatalogSnapshot,
    key: Key,
    asked: Sequence[str],
    confirm: Confirm,
    opening: OpenOptions,
    runner: Runner,
) -> ForgetSummary:
    folder, fact = seen.folder, seen.facts["forgetting"]
    request = _Request.of(fact) if "summary" in fact else None
    agreed = _digests(key, [*request.sources, *request.names]) if request else fact.get(_ERASED, [])
    if not set(_digests(key, asked)) <= set(agreed):
        raise CoreMarkError(
            f"An earlier `coremark forget` on {folder} is not finished. Finish it first, by running "
            "`coremark forget` with only --catalog and --key."
        )
    if confirm is False:
        return request.summary if request else ForgetSummary(resumed=True)
    with Catalog.writing(folder, key, runner, unfinished=True) as (catalog, _):
        if catalog.facts.get("forgetting") != fact:
            raise CoreMarkError(
                f"Another `coremark forget` on {folder} has gone on meanwhile. Run this again."
            )
        fence(catalog.tables, runner)  # the first one may only be asleep
        if request is None:
            catalog.log.checkpoint(forgetting=None)
            return ForgetSummary(forgotten=_ERASED in fact, resumed=True)
        catalog.refresh()
        survey = replace(take_survey(catalog, request.targets, {}, runner), page_ids=request.page_ids)
        return _finish(catalog, key, request, survey, opening, runner)


def _finish(
    catalog: Catalog, key: Key, request: _Request, survey: Survey, opening: OpenOptions, runner: Runner
) -> ForgetSummary:
    targets, summary = request.targets, request.summary
    words = [*summary.recipients, *request.sources]
    Register.read(catalog, key).retire(targets.recipients)
    retire_pages(catalog, key, request.page_ids)
    strike_names(catalog, words, targets, summary.documents)
    erase(catalog, targets, survey, runner)
    unreadable = replace_pictures(catalog, request.forms, opening, runner)
    if request.forms:
        compact(catalog.files, runner)
    catalog.sweep(everything=True)
    catalog.log.clear_leftovers()
    telling = (
        it
        for it in catalog.facts
        if it.startswith(OUTPUT_FACT) and any(name in it for name in summary.recipients)
    )
    erased = {_ERASED: _digests(key, [*request.sources, *request.names])}
    catalog.log.checkpoint(**dict.fromkeys(telling), forgetting=erased)
    catalog.log.checkpoint(forgetting=None)
    return replace(summary, forgotten=True, unreadable_forms=unreadable)


def _files(catalog: CatalogSnapshot) -> set[str]:
    return {file.path for table in catalog.tables for file in table.parts()}


def _digests(key: Key, names: Iterable[str]) -> list[str]:
    return [key.stream("forgotten name", name.encode("utf-8", "surrogatepass"), 16).hex() for name in names]


def _changed(folder: Location) -> CoreMarkError:
    return CoreMarkError(f"{folder} has changed meanwhile, so nothing was forgotten. Run this again.")
