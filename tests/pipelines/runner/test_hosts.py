"""A job runs inside other programs: a web server's daemonic worker, or a notebook with its event loop."""

import asyncio
import multiprocessing

import dask.config
import distributed  # noqa: F401 (its defaults must be loaded before a test changes them)
import psutil
import pytest
import tasks

from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.runner.runner import Runner
from infra.local_cluster import Services


@pytest.mark.parametrize("workers", [1, 2])
def test_a_daemonic_process_with_a_running_event_loop_starts_workers_and_leaves_none(workers):
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=tasks.run_as_a_guest, args=[theirs, workers], daemon=True)
    process.start()
    theirs.close()
    results, children = ours.recv()
    process.join()
    assert results == [1.0, 2.0]
    assert (
        children
        and not psutil.wait_procs([psutil.Process(pid) for pid in children if psutil.pid_exists(pid)], 30)[1]
    )


def test_a_local_cluster_follows_settings_for_dask_that_require_tls(tmp_path, monkeypatch):
    services = Services(tmp_path)
    services.use_tls()
    for name, value in services.settings.items():
        monkeypatch.setenv(name, value)
    with (
        dask.config.set(dask.config.merge(dask.config.config, dask.config.collect_env())),
        Runner(Execution(workers=2)) as runner,
    ):
        assert [outcome.result for outcome in runner.run(tasks.divide, 6, [3])] == [[2]]


def test_the_callers_client_works_under_a_running_event_loop_and_stays_open(dask_client):
    async def cell():
        with Runner(Execution(client=dask_client)) as runner:
            return [outcome.result for outcome in runner.run(tasks.divide, 6, [3])]

    assert asyncio.run(cell()) == [[2]]
    assert dask_client.submit(sum, [1, 2]).result() == 3
