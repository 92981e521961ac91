"""Tasks for tests of the runner. Workers find them by this module's name."""

import time

from distributed import get_worker

from coremark_pipelines.errors import StorageError
from coremark_pipelines.runner.worker import storing

TRAIL = GATE = None  # set by a test whose workers are in its own process


def divide(numerator, items):
    results = []
    for item in items:
        if item == "full":
            raise StorageError("the disk is full")
        results.append(numerator / item)
    return results


def name_worker(seconds, items):
    next(items)
    time.sleep(seconds)
    return get_worker().address


def store_slowly(_, items):
    done = list(items)
    TRAIL.append("computed")
    storing()
    TRAIL.append("storing")
    GATE.wait(60)
    return done
