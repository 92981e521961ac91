"""A small job's one worker, which needs no cluster."""

import os
import sys
import threading
import time

import psutil
import pytest
import tasks
from archives import wait_for

from coremark_pipelines.errors import ClusterError, StorageError
from coremark_pipelines.runner import processes, single
from coremark_pipelines.runner.dispatch import Done, Failed
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.runner.runner import Runner


def run(task, context, items, **execution):
    with Runner(Execution(**execution)) as runner:
        return list(runner.run(task, context, items))


def results(outcomes):
    return [value for outcome in outcomes if isinstance(outcome, Done) for value in outcome.result]


def test_in_this_process_an_item_that_raises_fails_alone_and_a_fault_of_the_job_stops_it():
    outcomes = run(tasks.divide, 1, range(-40, 40), workers=0)
    assert [each.item for each in outcomes if isinstance(each, Failed)] == [0]
    assert sorted(results(outcomes)) == sorted(1 / item for item in range(-40, 40) if item)
    with pytest.raises(StorageError, match="the disk is full"):
        run(tasks.divide, 1, [1, "full"], workers=0)


def test_a_crash_and_a_hang_cost_one_item_each_and_leave_no_process():
    outcomes = run(tasks.misbehave, None, [1, "crash", 2, "hang", 3], workers=1, timeout=0.2)
    reasons = {each.item: each.reason for each in outcomes if isinstance(each, Failed)}
    assert reasons.keys() == {"crash", "hang"} and "hung" in reasons["hang"]
    items, pids, with_dask = zip(*results(outcomes), strict=True)
    assert sorted(items) == [1, 2, 3] and not any(with_dask)
    assert not any(map(psutil.pid_exists, pids))


def test_a_job_that_turns_out_long_moves_to_a_cluster_and_does_each_item_once(monkeypatch):
    monkeypatch.setattr(single, "CLUSTER_SECONDS", 0.02)
    monkeypatch.setattr(single, "_several_cores", lambda: True)
    items = [0.01 + index / 1e6 for index in range(30)]
    with Runner(Execution(workers=1)) as runner:
        runner._single.may_grow = True  # as by default, which the tests replace
        done = results(runner.run(tasks.misbehave, None, items))
    assert sorted(item for item, *_ in done) == items
    assert [with_dask for *_, with_dask in (done[0], done[-1])] == [False, True]


def test_the_next_shard_computes_while_the_last_one_stores_but_only_one_may_wait(monkeypatch):
    monkeypatch.setattr(tasks, "TRAIL", trail := [])
    monkeypatch.setattr(tasks, "GATE", gate := threading.Event())
    with Runner(Execution(workers=0)) as runner:
        job = runner.in_background(lambda: list(runner.run(tasks.store_slowly, None, range(200))))
        wait_for(lambda: trail.count("computed") == 2)
        time.sleep(0.2)
        assert trail == ["computed", "storing", "computed"]
        gate.set()
        assert sorted(results(job.result())) == list(range(200))


@pytest.mark.parametrize("workers", [1, 2])
def test_a_python_that_cannot_run_the_worker_is_named(monkeypatch, workers):
    monkeypatch.setattr(processes, "get_executable", lambda: os.fsencode("/bin/true"))
    with pytest.raises(ClusterError, match="Cannot start the local workers with /bin/true"):
        run(tasks.divide, 1, [1], workers=workers)


def test_a_librarys_worker_does_not_import_from_the_current_folder(tmp_path, monkeypatch):
    for module in ("psutil", "logging"):
        (tmp_path / f"{module}.py").write_text("raise SystemExit")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", ["", str(tmp_path), *sys.path])  # as in a notebook, and in a script
    assert results(run(tasks.divide, 6, [3], workers=1)) == [2]
