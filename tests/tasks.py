"""Tasks for tests of the runner. Workers find them by this module's name."""

import asyncio
import time

import psutil
from distributed import get_worker

from coremark_pipelines.errors import StorageError
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.runner.runner import Runner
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


def run_as_a_guest(connection):
    """Run a job under an event loop, and send back its results and the processes that it had."""

    async def request():
        with Runner(Execution(workers=1)) as runner:
            results = sorted(value for outcome in runner.run(divide, 2, [1, 2]) for value in outcome.result)
            return results, [child.pid for child in psutil.Process().children(recursive=True)]

    connection.send(asyncio.run(request()))
