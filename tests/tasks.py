"""Tasks for tests of the runner. Workers find them by this module's name."""

import asyncio
import ctypes
import os
import signal
import sys
import time

import psutil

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


def misbehave(_, items):
    """Return each item with this process's id, and whether it has Dask, unless the item asks for a fault."""
    results = []
    for item in items:
        if item == "crash":
            os.kill(os.getpid(), signal.SIGSEGV)
        elif item == "hang":
            ctypes.PyDLL(None).sleep(3600)  # holding the interpreter's lock
        elif isinstance(item, float):
            time.sleep(item)
        results.append((item, os.getpid(), "distributed" in sys.modules))
    return results


def name_worker(seconds, items):
    from distributed import get_worker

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


def run_as_a_guest(connection, workers):
    """Run a job under an event loop, and send back its results and the processes that it had."""

    async def request():
        with Runner(Execution(workers=workers)) as runner:
            results = sorted(value for outcome in runner.run(divide, 2, [1, 2]) for value in outcome.result)
            return results, [child.pid for child in psutil.Process().children(recursive=True)]

    connection.send(asyncio.run(request()))
