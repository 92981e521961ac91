"""How tracing holds up as the catalog grows: python -m benchmarks.tracing [--write]

Captures are simulated. Times are CPU seconds of one thread, from a PNG file's bytes to the scores.
"""

from __future__ import annotations

import argparse
import multiprocessing
import pickle
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import cv2
import numpy as np

from benchmarks.report import DOCS, fill_in, markdown
from benchmarks.tracing_pages import KEY, LEAKER, NOT_OURS, distractor, leak, recipients
from coremark_core.matching import (
    SHARD_PAGES,
    PageMeasurement,
    Shard,
    build_shard,
    describe_suspect,
    match_pages,
    merge_candidates,
    score_recipients,
)

CATALOGS = (1_000, 10_000)
RECIPIENTS = 10_000
MAX_P = 1e-6


def prepare(work: Path, leaks: int) -> None:
    """Write the leaked pages' records and captures, and the shards. What is already there is kept."""
    for number in range(leaks):
        if not (path := work / f"leak-{number}.pickle").exists():
            path.write_bytes(pickle.dumps(leak(number)))
    cases = (_load(work / f"leak-{number}.pickle") for number in range(leaks))
    ours = [(case.page_id, case.record.features) for case in cases]
    for pages in CATALOGS:
        starts = range(0, pages, SHARD_PAGES)
        for index, start in enumerate(starts):
            if not (path := work / f"shard-{pages}-{index}.bin").exists():
                shard = ours[index :: len(starts)]
                numbers = range(start + len(shard), min(start + SHARD_PAGES, pages))
                path.write_bytes(
                    build_shard(shard + [(f"{n:032x}", distractor(n).features) for n in numbers])
                )


def trace_all(work: Path, leaks: int, pages: int) -> tuple[dict[str, np.ndarray], float]:
    """Return a row of `_trace` for each capture, by kind, and the peak memory in MB."""
    import faiss

    cv2.setNumThreads(1)
    faiss.omp_set_num_threads(1)
    shards = [Shard.from_bytes(path.read_bytes()) for path in sorted(work.glob(f"shard-{pages}-*.bin"))]
    everyone, rows = recipients(RECIPIENTS), defaultdict(list)
    cases = (_load(work / f"leak-{number}.pickle") for number in range(leaks))
    references = {case.page_id: case.record.reference for case in cases}
    for number in [0, *range(leaks)]:  # the first round only loads the compiled kernels
        case = _load(work / f"leak-{number}.pickle")
        if not number:
            rows.clear()
        for kind, encoded in case.captures:
            rows[kind].append(
                _trace(encoded, shards, references, None if kind == NOT_OURS else case.page_id, everyone)
            )
    peak = next(
        line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM")
    )
    return {kind: np.array(each) for kind, each in rows.items()}, int(peak.split()[1]) / 1e3


def _trace(encoded, shards, references, page_id, everyone) -> tuple[bool, bool, int, float, float]:
    """Return whether it was found and traced, the innocents named, the seconds, and those spent scoring."""
    making = 0.0  # a distractor's reference is made again when needed, off the clock

    def reference(name: str) -> bytes:
        nonlocal making
        began = time.process_time()
        blob = references.get(name) or distractor(int(name, 16)).reference
        making += time.process_time() - began
        return blob

    start = time.process_time()
    grey = cv2.imdecode(encoded, cv2.IMREAD_GRAYSCALE)
    query = describe_suspect(grey)
    matches = match_pages(grey, merge_candidates([shard.search(query) for shard in shards]), reference)
    measured = time.process_time()
    sightings = [PageMeasurement.of(1, match) for match in matches]
    tests = score_recipients(KEY, sightings, {each.page_id: everyone for each in sightings})
    named = {scores.recipients[row] for scores in tests for row in scores.named(MAX_P)}
    scored = time.process_time()
    # For a page that is not ours, any page that would be reported is a fault.
    found = any(match.page_id == page_id if page_id else match.primary for match in matches)
    return found, LEAKER in named, len(named - {LEAKER}), scored - start - making, scored - measured


def tables(work: Path, leaks: int) -> dict[str, str]:
    """Measure each catalog in a process of its own, so that its peak memory is its own."""
    results = {}
    for pages in CATALOGS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            results[pages] = pool.submit(trace_all, work, leaks, pages).result()
    header = ["Suspect", "Captures"]
    header += [f"{what} at {pages:,}" for what in ("Found", "Traced", "Seconds") for pages in CATALOGS]
    rows = []
    for kind, captures in results[CATALOGS[0]][0].items():
        means = [results[pages][0][kind].mean(0) for pages in CATALOGS]
        shares = [f"{mean[column]:.0%}" for column in (0, 1) for mean in means]
        rows.append([kind, str(len(captures)), *shares, *(f"{mean[3]:.2f}" for mean in means)])
    records = [_load(work / f"leak-{number}.pickle").record for number in range(leaks)]
    costs = [
        ["Innocent recipients named"],
        [f"Seconds to score {RECIPIENTS:,} recipients on a full page"],
        ["Peak memory with every shard loaded, MB"],
        ["Index, kB a page"],
        ["Features, kB a leaked page"],
        ["Reference, kB a leaked page"],
    ]
    for pages, (kinds, peak) in results.items():
        index = sum(path.stat().st_size for path in work.glob(f"shard-{pages}-*.bin"))
        figures = [
            f"{sum(each[:, 2].sum() for each in kinds.values()):.0f}",
            f"{kinds['screenshot'][:, 4].mean():.2f}",
            f"{peak:.0f}",
            f"{index / pages / 1e3:.0f}",
            f"{np.mean([len(record.features) for record in records]) / 1e3:.0f}",
            f"{np.mean([len(record.reference) for record in records]) / 1e3:.0f}",
        ]
        for row, figure in zip(costs, figures, strict=True):
            row.append(figure)
    return {
        "found": markdown(header, rows),
        "costs": markdown(["", *(f"{pages:,} pages" for pages in CATALOGS)], costs),
    }


def _load(path: Path):
    return pickle.loads(path.read_bytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--leaks", type=int, default=24, help="pages that are marked and leaked")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the inputs for another run")
    parser.add_argument("--write", action="store_true", help="put the tables in docs/tracing.md")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        work = options.keep or Path(temporary)
        work.mkdir(parents=True, exist_ok=True)
        prepare(work, options.leaks)
        blocks = tables(work, options.leaks)
    print("\n\n".join(blocks.values()))
    if options.write:
        fill_in(DOCS / "tracing.md", blocks)


if __name__ == "__main__":
    main()
