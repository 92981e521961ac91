"""Run the fuzzer. Each damaged file follows from the seed, its target and its number, so a run repeats.

The files are checked in a child process, under a cap on memory and on processor time for each file.
It needs Linux. The status is 1 if any file gave neither a result nor a clear refusal.
"""

from __future__ import annotations

import argparse
import logging
import math
import mmap
import os
import resource
import signal
import sys
import tempfile
import traceback
from pathlib import Path
from random import Random

import cv2
import psutil

MEMORY_BYTES = 600 << 20  # beyond what the child has when it starts
SECONDS = 20  # of the processor, for one file. Most take milliseconds, but a kernel may have to be compiled.
_TIMERS = (signal.SIGPROF, signal.SIGALRM)


def main() -> int:
    parser = argparse.ArgumentParser("fuzzing", description=__doc__)
    parser.add_argument("targets", nargs="*", help="the parsers to try; all of them by default")
    parser.add_argument("--rounds", type=int, default=100, help="damaged files for each parser")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="the folder for files that fail; a new one by default")
    parser.add_argument("--check-bounds", action="store_true", help="compile the kernels to check each index")
    options = parser.parse_args()
    cv2.setNumThreads(0)  # threads do not outlive a fork
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # it helps to make the sound files
    with tempfile.TemporaryDirectory() as cache:
        if options.check_bounds:  # numba reads these as it is imported
            os.environ |= {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": cache}
        from fuzzing.targets import TARGETS

        keep = options.keep or Path(tempfile.gettempdir(), f"coremark-fuzzing-{os.getpid()}")
        runs = (Run(name, TARGETS[name], options.seed, keep) for name in options.targets or TARGETS)
        return int(sum(run.all(options.rounds) for run in runs) > 0)


class Run:
    """One target's share of a run."""

    def __init__(self, name: str, target, seed: int, keep: Path) -> None:
        self._name, self._target, self._seed, self._keep = name, target, seed, keep
        self._seeds = target.seeds()
        # The child counts here, so that the counts outlive it: files begun, results, and faults.
        self._counts = memoryview(mmap.mmap(-1, 24)).cast("q")

    def all(self, rounds: int) -> int:
        """Check so many rounds' files, print the counts, and return the number of faults."""
        counts, total = self._counts, math.ceil(rounds * self._target.share)
        assert self._target.check(self._seeds[0]), "a sound file was refused"  # and this loads the libraries
        while counts[0] < total:
            sys.stdout.flush()
            if not (child := os.fork()):
                try:
                    self._in_child(total)
                    os._exit(0)
                finally:
                    os._exit(1)
            if status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]):
                self._report(counts[0] - 1, "it hangs" if -status in _TIMERS else f"it crashes ({status})")
        refused = total - counts[1] - counts[2]
        print(f"{self._name}: {total} files, {counts[1]} read, {refused} refused, {counts[2]} faults")
        return counts[2]

    def _in_child(self, total: int) -> None:
        counts, most = self._counts, psutil.Process().memory_info().vms + MEMORY_BYTES
        resource.setrlimit(resource.RLIMIT_AS, (most, most))
        with tempfile.TemporaryFile() as errors:
            os.dup2(errors.fileno(), 2)
            while counts[0] < total:
                counts[0] += 1
                signal.setitimer(signal.ITIMER_PROF, SECONDS)
                signal.alarm(30 * SECONDS)  # a deadlock uses no processor
                printed = os.lseek(2, 0, os.SEEK_CUR)
                try:
                    read = self._target.check(self._file(counts[0] - 1))
                    assert not (text := os.pread(2, 200, printed)), f"it prints {text!r}"
                    counts[1] += read
                except Exception as error:
                    place = traceback.extract_tb(error.__traceback__)[-1]
                    self._report(counts[0] - 1, f"{error!r} at {Path(place.filename).name}:{place.lineno}")

    def _file(self, number: int) -> bytes:
        random = Random(f"{self._seed} {self._name} {number}")
        return self._target.mutate(random.choice(self._seeds), random)

    def _report(self, number: int, fault: str) -> None:
        self._counts[2] += 1
        self._keep.mkdir(parents=True, exist_ok=True)
        (path := self._keep / f"{self._name}-{self._seed}-{number}").write_bytes(self._file(number))
        print(f"{path}: {fault}", flush=True)


if __name__ == "__main__":
    sys.exit(main())
