"""The `forget` job: remove documents and recipients from a catalog, so that nothing of them remains.

Once the user has agreed, the request is written to `forgetting.json`. Other jobs refuse the catalog while
that file exists, because a catalog that is half forgotten could name the wrong person. Every later step can
be repeated, so the next `forget` finishes the work of one that was killed.
"""

from __future__ import annotations

import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace

from coremark_core.keys import Key, Recipient
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.catalog.upgrade import upgrade
from coremark_pipelines.errors import CoreMarkError, StorageError
from coremark_pipelines.index import grow_index
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.recipients import RecipientError, Register
from coremark_pipelines.related.earlier_sources import record_earlier_quotations
from coremark_pipelines.related.forgetting import record_before_forgetting
from coremark_pipelines.related.records import retire_pages
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.lock import Check
from coremark_pipelines.storage.summaries import Inventory
from coremark_pipelines.storage.tables import Row
from coremark_pipelines.upkeep.erasing import erase
from coremark_pipelines.upkeep.forget_summary import ForgetSummary
from coremark_pipelines.upkeep.forms import replace_pictures, shared_forms
from coremark_pipelines.upkeep.survey import Survey, take_survey
from coremark_pipelines.upkeep.targets import Targets

log = logging.getLogger(__name__)

REQUEST_VERSION = 1
Confirm = bool | Callable[[ForgetSummary], bool]


@dataclass(frozen=True)
class _Request:
    """The content of `forgetting.json`: what the user agreed to."""

    sources: list[str]
    names: list[str]  # of the recipients, as the user gave them
    recipients: list[tuple[str, int]]
    page_ids: list[str]
    forms: list[Row]  # see `forms.shared_forms`
    summary: ForgetSummary

    @property
    def targets(self) -> Targets:
        return Targets(tuple(self.sources), tuple(Recipient(*each) for each in self.recipients))

    def write(self, file: Location) -> None:
        file.write(json.dumps({"version": REQUEST_VERSION} | asdict(self)).encode(), durable=True)

    @classmethod
    def read(cls, file: Location) -> _Request | None:
        try:
            fields = json.loads(file.read())
            if fields.pop("version") > REQUEST_VERSION:
                raise CoreMarkError(f"{file} has a newer format. Upgrade CoreMark.")
            listed = fields.pop("summary").items()
            summary: Row = {name: tuple(each) if isinstance(each, list) else each for name, each in listed}
            return cls(**fields, summary=replace(ForgetSummary(**summary), resumed=True))
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise StorageError(
                f"{file} is damaged. Restore the catalog from a backup, and forget again."
            ) from None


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
    catalog = Catalog.open(folder, key.key_id, forgetting=True)
    with runner:
        if unfinished := _Request.read(catalog.forgetting):
            if not (set(sources) <= set(unfinished.sources) and set(names) <= set(unfinished.names)):
                raise CoreMarkError(
                    f"An earlier `coremark forget` on {folder} is not finished. Finish it first, by running "
                    "`coremark forget` with only --catalog and --key."
                )
            return unfinished.summary if confirm is False else _resume(folder, key, opening, runner)
        if not sources and not names:
            raise CoreMarkError("Say what to forget, with --source NAME or --recipient NAME.")

        shown = None
        if confirm is not True:  # without the lock, so that other jobs need not wait for a person's answer
            shown = _survey(catalog, key, sources, names, runner)[1].summary
            if confirm is False or not confirm(shown):
                return shown

        with Catalog.writing(folder, key.key_id) as (catalog, check_lock):
            upgrade(catalog, runner)
            grow_index(catalog, runner)
            record_earlier_quotations(catalog, key, opening, runner)
            targets, survey = _survey(catalog, key, sources, names, runner)
            if shown and (shown.documents, shown.recipients) != (
                survey.summary.documents,
                survey.summary.recipients,
            ):
                raise CoreMarkError(
                    f"{folder} has changed meanwhile, so nothing was forgotten. Run this again."
                )
            if page_ids := survey.page_ids + survey.shared_page_ids:
                log.info("Recording which marks these pages passed on")
                record_before_forgetting(catalog, key, page_ids, runner)
            people = [(each.name, each.mark_id) for each in targets.recipients]
            forms = shared_forms(catalog, targets, survey)
            request = _Request(list(sources), list(names), people, survey.page_ids, forms, survey.summary)
            check_lock()
            request.write(catalog.forgetting)
            return _finish(catalog, key, request, survey, opening, check_lock, runner)


def _survey(
    catalog: Catalog, key: Key, sources: Sequence[str], names: Sequence[str], runner: Runner
) -> tuple[Targets, Survey]:
    """Find what goes. A name that fits nothing is a slip, after which the user would think it forgotten."""
    for table in catalog.tables:
        if lost := Inventory.take(table).lost:  # pages that only it leads to would be taken for unused
            raise CoreMarkError(f"{table.folder / lost[0].name} is missing. Run `coremark check` first.")
    register = Register.read(catalog, key)
    try:
        targets = Targets(tuple(sources), tuple(dict.fromkeys(map(register.find, names))))
    except RecipientError as error:
        raise CoreMarkError(f"{error} Nothing was forgotten.") from None
    survey = take_survey(catalog, targets, runner)
    if survey.unmatched:
        raise CoreMarkError(
            f"The catalog has no document {' or '.join(map(repr, survey.unmatched))}. Name a document as the "
            "column `source` of the table `pages` does, and end a folder's name with a slash. "
            "Nothing was forgotten."
        )
    return targets, survey


def _resume(folder: Location, key: Key, opening: OpenOptions, runner: Runner) -> ForgetSummary:
    with Catalog.writing(folder, key.key_id, forgetting=True) as (catalog, check_lock):
        request = _Request.read(catalog.forgetting)
        if request is None:
            raise CoreMarkError(
                f"Another `coremark forget` on {folder} has just finished. Nothing is left to do."
            )
        survey = replace(take_survey(catalog, request.targets, runner), page_ids=request.page_ids)
        return _finish(catalog, key, request, survey, opening, check_lock, runner)


def _finish(
    catalog: Catalog,
    key: Key,
    request: _Request,
    survey: Survey,
    opening: OpenOptions,
    check_lock: Check,
    runner: Runner,
) -> ForgetSummary:
    Register.read(catalog, key).retire(request.targets.recipients)
    retire_pages(catalog, key, request.page_ids)
    erase(catalog, request.targets, survey, check_lock, runner)
    unreadable = replace_pictures(catalog, request.forms, opening, runner)
    catalog.folder.sweep()
    check_lock()
    catalog.forgetting.remove()
    return replace(request.summary, forgotten=True, unreadable_forms=unreadable)
