"""The `check` job: inspect a catalog, and on request repair it and inspect it again."""

from __future__ import annotations

from contextlib import ExitStack, suppress
from dataclasses import replace

from coremark_core.keys import Key
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.errors import CoreMarkError, DamagedError, StorageError
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.lock import WAIT_SECONDS, exclusive
from coremark_pipelines.storage.manifest import MANIFEST, read_manifest
from coremark_pipelines.upkeep.inspection import Inspection
from coremark_pipelines.upkeep.problems import DAMAGED_MANIFEST, UNFINISHED_FORGET, CheckSummary
from coremark_pipelines.upkeep.repair import repair_catalog

_NOT_REPAIRED = (
    "Nothing was repaired, because a repair needs to read every table. Deal with the damaged files first."
)


def run_check(
    folder: Location,
    key: Key | None,
    output: Location | None,
    repair: bool,
    opening: OpenOptions,
    runner: Runner,
) -> CheckSummary:
    """Check the catalog in `folder`. With a key, check its seal, and with an `output`, the copies there."""
    if output and not output.exists():
        raise CoreMarkError(f"{output} does not exist. Give --copies the OUTPUT folder of `coremark embed`.")
    if _lost_its_manifest(folder):
        return CheckSummary(
            problems=(replace(DAMAGED_MANIFEST, count=1, examples=(str(folder / MANIFEST),)),)
        )

    def inspection() -> Inspection:
        return Inspection(Catalog.open(folder, key, unfinished=True, lenient=True), runner, output)

    Catalog.manifest_at(folder, key)  # before the lock, which would make a mistyped folder
    with ExitStack() as stack:
        # A compaction meanwhile would look like damage. Storage that is read-only cannot be locked.
        with ExitStack() if repair else suppress(StorageError):
            check_lock = stack.enter_context(exclusive(folder, WAIT_SECONDS))
        stack.enter_context(runner).holds_key = key is not None
        found = inspection()
        if "forgetting" in found.catalog.facts:
            return CheckSummary(problems=(replace(UNFINISHED_FORGET, count=1),))
        before = found.run()
        if not repair:
            return before
        if found.blocked:
            return replace(before, notes=(*before.notes, _NOT_REPAIRED))
        repair_catalog(found, key, opening, runner, check_lock)
        after = inspection().run()
    left = {problem.kind for problem in after.problems}
    return replace(after, repaired=tuple(problem for problem in before.problems if problem.kind not in left))


def _lost_its_manifest(folder: Location) -> bool:
    try:
        return read_manifest(folder) is None and (folder / "pages").exists()
    except DamagedError:
        return True
