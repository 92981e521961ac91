"""Do the same work on catalogs of very different sizes: mark, resume, look up, and compact."""

from __future__ import annotations

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
from distributed import Client

import coremark
from benchmarks.scale import synthetic
from benchmarks.scale.commands import embed_arguments, recipient_name, run
from benchmarks.scale.files import write_archive
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.compaction import compact
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.parts import count_rows, sorted_runs

FILES, RECIPIENTS = 500, 4  # of the job that is really run
ADDED_ROWS, SHARD_ROWS = 300_000, 1_000  # made-up rows that are really compacted into `issued`
LOOK_ALIKES = 1_000
REPEATS = 5


def measure(rows: int, workers: int) -> dict[str, str]:
    """Return one column of the table."""
    with tempfile.TemporaryDirectory(prefix="coremark-scale-") as scratch:
        home = Path(scratch)
        folder = Location.parse(home / "catalog")
        coremark.keygen(home / "key")
        with Catalog.writing(folder, None) as (catalog, _):
            runs = synthetic.fill(catalog, rows)
        figures = {
            "Pages × recipients": f"{count_rows(catalog.issued.listing()):,}",
            "Sorted runs of `issued`": f"{len(sorted_runs(catalog.issued.listing()))}",
        }
        figures |= _lookups(folder, runs[0]) | _jobs(home, workers)
        return figures | _compaction(catalog, rows, workers)


def _jobs(home: Path, workers: int) -> dict[str, str]:
    """Mark new files. Then begin as many again, kill that job, and time the next until it writes a copy."""
    arguments, pages = embed_arguments(home, RECIPIENTS, workers), FILES * RECIPIENTS
    write_archive(home / "source/first", FILES, text_every=10)
    marking, idle = run(*arguments), run(*arguments)
    write_archive(home / "source/second", FILES, text_every=10)
    copies = home / "output" / recipient_name(0) / "second"

    def written() -> int:
        return len(list(copies.glob("*/*")))

    run(*arguments, until=lambda: written() > FILES // 20)
    before = written()
    resumed = run(*arguments, until=lambda: written() > before)
    return {
        "`embed`: driver's CPU for each page and recipient, ms": f"{1000 * marking.driver_cpu / pages:.2f}",
        "`embed`: driver's peak memory, MB": f"{marking.driver_bytes / 1e6:.0f}",
        "A run with nothing to do: driver's CPU, s": f"{idle.driver_cpu:.2f}",
        "A resumed job, until its first copy: driver's CPU, s": f"{resumed.driver_cpu:.2f}",
    }


def _lookups(folder: Location, files: synthetic.Files) -> dict[str, str]:
    """Look up as a worker does that has the lists of files, and has read none of them yet."""
    rng, figures = np.random.default_rng(0), {}

    def pages(count: int) -> list[str]:
        return files.page_ids(
            rng.choice(len(files.files) * synthetic.PAGES, count, replace=False)
        ).to_pylist()

    def copy_hash() -> str:
        return files.copy_hashes(rng.integers(len(files.files) * synthetic.RECIPIENTS, size=1))[0].as_py()

    lookups: dict[str, tuple[Callable[[Catalog], object], int]] = {
        "Holders of a page": (lambda catalog: catalog.issues(pages(1)), synthetic.RECIPIENTS),
        "Sources of a page": (lambda catalog: catalog.sources(pages(1)), 1),
        "A copy by its hash": (lambda catalog: catalog.copies_with_hash([copy_hash()]), 1),
        f"Holders of {LOOK_ALIKES:,} pages": (
            lambda catalog: catalog.holders(pages(LOOK_ALIKES)),
            LOOK_ALIKES * synthetic.RECIPIENTS,
        ),
    }
    for label, (look_up, expected) in lookups.items():
        seconds, reads = [], []
        for _ in range(1 if expected > synthetic.RECIPIENTS else REPEATS):
            catalog = Catalog.open(folder)
            catalog.pin(catalog.issued, catalog.outputs, catalog.pages, catalog.page_sources)
            with mock.patch.object(Location, "read", autospec=True, side_effect=Location.read) as read:
                start = time.process_time()
                found = look_up(catalog)
                seconds.append(time.process_time() - start)
            reads.append(read.call_count)
            if len(found) != expected:
                raise SystemExit(f"{label}: found {len(found)} rows, not {expected}")
        figures[f"{label}: CPU, ms (reads)"] = f"{1000 * statistics.median(seconds):,.0f} ({max(reads):,})"
    return figures


def _compaction(catalog: Catalog, rows: int, workers: int) -> dict[str, str]:
    """Append rows as shards do, and compact them on a cluster that is already running."""
    table, first = catalog.issued, rows // synthetic.ROWS_A_FILE
    compact(table)  # what the killed jobs left
    before, shard_files = set(table.files()), SHARD_ROWS // synthetic.ROWS_A_FILE
    for start in range(first, first + ADDED_ROWS // synthetic.ROWS_A_FILE, shard_files):
        files = synthetic.Files(range(start, start + shard_files))
        table.append(synthetic.as_rows(table, synthetic.Files.issued, files, range(SHARD_ROWS)))
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with Client(n_workers=workers, **local) as client, Runner(Execution(client=client)) as runner:
        client.run(table.files)  # so that the workers have imported what they need
        workers_before = sum(client.run(time.process_time).values())
        driver_before = time.process_time()
        compact(table, runner)
        driver = time.process_time() - driver_before
        on_workers = sum(client.run(time.process_time).values()) - workers_before
    written = count_rows(file for file in table.listing() if file.name not in before)
    return {
        f"Compacting {ADDED_ROWS:,} more rows of `issued`: rows written": f"{written:,}",
        "The same: driver's CPU for each row written, µs": f"{1e6 * driver / written:.1f}",
        "The same: workers' CPU for each row written, µs": f"{1e6 * on_workers / written:.1f}",
    }
