"""Merge an index's segments by size, so that a search asks few of them and adding pages rewrites little."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

from coremark_core import matching  # its names load late, so an idle `embed` starts without numba
from coremark_core.matching.versions import Segment
from coremark_pipelines.index.segment_list import DamagedIndex, IndexManifest
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.parts import new_id
from coremark_pipelines.storage.threads import concurrently

TIER_RATIO = 3  # a segment is left alone if it has this many times the entries of all smaller ones together
LOWEST_TIER = 100_000  # entries, or about 100 pages: a segment with fewer joins every merge
MOST_MERGED = 32  # segments in one merge
DRIVER_ENTRIES = 1_000_000  # up to here, working on segments takes less time than asking a worker to

_Value = TypeVar("_Value")


def merge_tiers(manifest: IndexManifest, runner: Runner) -> None:
    """Merge until each segment is much larger than the smaller ones. The caller writes the manifest last.

    The number of segments, and the number of times that an entry is rewritten, then grow with the logarithm
    of the catalog's size.
    """
    while len(joining := _same_tier(manifest.segments)) > 1:
        groups = [joining[first : first + MOST_MERGED] for first in range(0, len(joining), MOST_MERGED)]
        rewrite(manifest, [group for group in groups if len(group) > 1], runner)
        if len(groups) > 1:
            manifest.write()


def _same_tier(segments: Sequence[Segment]) -> list[Segment]:
    """Return the largest segment that is too small for its place, and all smaller ones."""
    ascending, below, count = sorted(segments, key=lambda each: each.entries), 0, 0
    for number, each in enumerate(ascending):
        if each.entries <= max(TIER_RATIO * below, LOWEST_TIER):
            count = number + 1
        below += each.entries
    return ascending[:count]


def rewrite(
    manifest: IndexManifest,
    groups: Sequence[Sequence[Segment]],
    runner: Runner,
    dropped: Mapping[Segment, Sequence[int]] | None = None,
) -> None:
    """Replace each group of segments by one, without the `dropped` rows of their pages."""
    folder, old = manifest.folder, [each for group in groups for each in group]
    size = sum(each.entries for each in old)
    # A merge reads by range, past the checksums, and would give damaged entries a good one.
    checks = [partial(check_file, folder / name) for each in old for name in each.files]
    for damage in run_calls(checks, size, runner, "check the index"):
        if damage is not None:
            raise DamagedIndex(*damage)
    merged, calls = [], []
    for group in groups:
        inputs = [(each, (dropped or {}).get(each, ())) for each in group]
        pages = sum(each.pages - len(rows) for each, rows in inputs)
        merged.append(Segment.sized(new_id(), pages, sum(each.entries for each in group)))
        calls += [
            partial(_write_file, folder, inputs, merged[-1], part)
            for part in (None, *range(merged[-1].parts))
        ]
    counts = iter(run_calls(calls, size, runner, "merge the index"))
    merged = [replace(each, entries=sum(next(counts) for _ in each.files)) for each in merged]
    manifest.segments = [
        *(each for each in manifest.segments if each not in old),
        *(each for each in merged if each.pages),
    ]


def run_calls(
    calls: Sequence[Callable[[], _Value]], entries: int, runner: Runner, purpose: str
) -> list[_Value]:
    """Return the results of calls that together handle so many entries. Only many go to the workers."""
    return (
        concurrently(lambda call: call(), calls) if entries <= DRIVER_ENTRIES else runner.map(calls, purpose)
    )


def check_file(file: Location) -> tuple[Location, str] | None:
    """Read a whole file of a segment. If it cannot be used, return it with the reason."""
    try:
        matching.check_segment_file(file.read())
    except FileNotFoundError:
        return file, "it is missing"
    except matching.FormatError as error:
        return file, str(error)
    return None


def _write_file(
    folder: Location, inputs: Sequence[tuple[Segment, Sequence[int]]], merged: Segment, part: int | None
) -> int:
    """Write one part of a merged segment, or else its page ids. Return the number of entries."""

    def read(name: str, start: int | None, end: int | None) -> bytes:
        return (folder / name).read(start, end)

    if part is None:
        (folder / merged.pages_file).write(matching.merged_page_ids(inputs, read), durable=True)
        return 0
    content, entries = matching.merged_part(inputs, read, merged, part)
    (folder / merged.part_file(part)).write(content, durable=True)
    return entries
