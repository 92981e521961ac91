"""The `check` job: inspect a catalog, and on request repair it and inspect it again."""

from __future__ import annotations

from contextlib import ExitStack, suppress
from dataclasses import replace

from coremark_pipelines.catalog import Catalog
from coremark_pipelines.errors import CoreMarkError, StorageError
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.lock import exclusive
from coremark_pipelines.storage.manifest import read_manifest
from coremark_pipelines.upkeep.inspection import Inspection
from coremark_pipelines.upkeep.problems import DAMAGED_MANIFEST, UNFINISHED_FORGET, CheckSummary
from coremark_pipelines.upkeep.repair import repair_catalog

_NOT_REPAIRED = (
    "Nothing was repaired, because a repair needs to read every table. Deal with the damaged files first."
)


def run_check(
    folder: Location, output: Location | None, repair: bool, opening: OpenOptions, runner: Runner
) -> CheckSummary:
    """Check the catalog in `folder`, and the copies in `output` if that is given."""
    if output and not output.exists():
        raise CoreMarkError(f"{output} does not exist. Give --copies the OUTPUT folder of `coremark embed`.")
    catalog = Catalog(folder)
    if _lost_its_manifest(catalog):
        return CheckSummary(problems=(replace(DAMAGED_MANIFEST, count=1, examples=(str(catalog.manifest),)),))
    catalog = Catalog.open(folder, forgetting=True)
    with ExitStack() as stack:
        # A job that wrote meanwhile would look like damage. Storage that is read-only cannot be locked.
        with ExitStack() if repair else suppress(StorageError):
            stack.enter_context(exclusive(folder))
        stack.enter_context(runner)
        if catalog.forgetting.exists():
            return CheckSummary(problems=(replace(UNFINISHED_FORGET, count=1),))
        inspection = Inspection(catalog, runner, output)
        before = inspection.run()
        if not repair:
            return before
        if inspection.unreadable - {catalog.features.format.name}:
            return replace(before, notes=(*before.notes, _NOT_REPAIRED))
        repair_catalog(inspection, opening, runner)
        after = Inspection(Catalog.open(folder), runner, output).run()
    left = {problem.kind for problem in after.problems}
    repaired = tuple(problem for problem in before.problems if problem.kind not in left)
    return replace(after, repaired=repaired)


def _lost_its_manifest(catalog: Catalog) -> bool:
    if not catalog.manifest.exists():
        return catalog.pages.folder.exists()
    catalog.manifest.read()  # a fault of the storage stops the job, and is not taken for damage
    try:
        read_manifest(catalog.folder)
    except StorageError:
        return True
    return False
