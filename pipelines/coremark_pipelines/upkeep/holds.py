"""Legal holds: what is held for a matter cannot be forgotten until that matter is released."""

from __future__ import annotations

import secrets
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from coremark_core.keys import Key, Recipient
from coremark_pipelines.catalog import Catalog, CatalogSnapshot
from coremark_pipelines.errors import CoreMarkError, ExitCode
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.compaction import compact
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.tables import Row, table_time
from coremark_pipelines.upkeep.survey import find_targets, refuse_unknown, unknown_sources
from coremark_pipelines.upkeep.targets import Targets

HELD, RELEASED = "held", "released"
SOURCE, RECIPIENT = "source", "recipient"


@dataclass(frozen=True)
class Hold:
    """A legal hold on one document, folder of documents or recipient."""

    matter: str
    kind: str  # source or recipient
    name: str | None  # None once it has been released and forgotten
    reason: str | None
    since: datetime  # UTC
    released: datetime | None = None
    release_reason: str | None = None


@dataclass(frozen=True)
class HoldSummary:
    """Every hold that a catalog has recorded, in the order in which they were placed."""

    holds: tuple[Hold, ...]

    @property
    def exit_code(self) -> ExitCode:
        """The status that the command exits with."""
        return ExitCode.FINISHED


def run_hold(
    folder: Location,
    key: Key,
    matter: str,
    sources: Sequence[str],
    names: Sequence[str],
    reason: str | None,
    runner: Runner,
) -> HoldSummary:
    """Hold documents and recipients for a matter. The lease keeps a `forget` from beginning meanwhile."""
    if not matter.strip() or not (sources or names):
        raise CoreMarkError("Name the matter, and say what to hold, with --source NAME or --recipient NAME.")
    Catalog.manifest_at(folder, key)
    with runner, Catalog.writing(folder, key, runner) as (catalog, _):
        targets = find_targets(catalog, key, sources, names, "held")
        refuse_unknown(unknown_sources(catalog, targets, runner), "held")
        wanted = [
            *((SOURCE, each) for each in sources),
            *((RECIPIENT, each.name) for each in targets.recipients),
        ]
        known = {
            (it.kind, it.name) for it in read_holds(catalog).holds if it.matter == matter and not it.released
        }
        events = [
            {"event": HELD, "kind": kind, "name": name}
            for kind, name in dict.fromkeys(wanted)
            if (kind, name) not in known
        ]
        return _record(catalog, matter, reason, events)


def run_release(folder: Location, key: Key, matter: str, reason: str | None, runner: Runner) -> HoldSummary:
    """Release all that is held for a matter."""
    Catalog.manifest_at(folder, key)
    with runner, Catalog.writing(folder, key, runner) as (catalog, _):
        if matter not in (matters := held_targets(catalog)):
            others = (
                f"The matters with holds are {', '.join(map(repr, matters))}."
                if matters
                else "It has no holds."
            )
            raise CoreMarkError(f"{folder} holds nothing for the matter {matter!r}. {others}")
        return _record(catalog, matter, reason, [{"event": RELEASED}])


def read_holds(catalog: CatalogSnapshot) -> HoldSummary:
    """Return every hold, with the first release of its matter that came after it."""
    rows, holds = sorted(catalog.holds.read().to_pylist(), key=lambda row: row["event_id"]), []
    releases: dict[str, Row] = {}
    for row in reversed(rows):
        if row["event"] == RELEASED:
            releases[row["matter"]] = row
        else:
            end = releases.get(row["matter"], {})
            holds.append(
                Hold(
                    row["matter"],
                    row["kind"],
                    row["name"],
                    row["reason"],
                    row["time"],
                    end.get("time"),
                    end.get("reason"),
                )
            )
    return HoldSummary(tuple(reversed(holds)))


def held_targets(catalog: CatalogSnapshot) -> dict[str, Targets]:
    """Return what is held now, by matter."""
    held: defaultdict[str, defaultdict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for each in read_holds(catalog).holds:
        if each.name and not each.released:
            held[each.matter][each.kind].append(each.name)
    return {
        matter: Targets(tuple(names[SOURCE]), tuple(Recipient(name, 0) for name in names[RECIPIENT]))
        for matter, names in held.items()
    }


def strike_names(catalog: Catalog, words: Sequence[str], targets: Targets, documents: Sequence[str]) -> None:
    """Take what is being forgotten out of the record of released holds. That they were there stays."""
    people, standing = {each.name for each in targets.recipients}, held_targets(catalog)
    rows = [row for row in catalog.holds.read().to_pylist() if not _stands(row, standing)]

    def names_it(row: Row) -> bool:
        if row["kind"] != SOURCE or row["name"] is None:
            return row["name"] in people
        ending = f"/{row['name'].lstrip('/')}"  # a hold may give the whole path, or the one in the archive
        return any(
            ending in f"/{it}" if ending.endswith("/") else f"/{it}".endswith(ending) for it in documents
        )

    matters = {row["matter"] for row in rows if names_it(row)}
    catalog.holds.append(
        [
            row | {"reason": None, "name": None if names_it(row) else row["name"]}
            for row in rows
            if row["matter"] in matters or any(word in (row["reason"] or "") for word in words)
        ]
    )


def _stands(row: Row, standing: dict[str, Targets]) -> bool:
    held = standing.get(row["matter"], Targets())
    return row["name"] in {*held.sources, *(each.name for each in held.recipients)}


def _record(catalog: Catalog, matter: str, reason: str | None, events: list[Row]) -> HoldSummary:
    """An event's id keeps its place in the order, even when its row is written again without a name."""
    common = {"matter": matter, "reason": reason, "time": table_time()}
    catalog.holds.append(
        [
            each | common | {"event_id": f"{catalog.log.next_revision():016x}{secrets.token_hex(4)}"}
            for each in events
        ]
    )
    compact(catalog.holds)
    catalog.fold()
    return read_holds(catalog)
