"""The runner on a cluster inside this process. Real crashes and hangs are in tests/jobs."""

import pytest
import tasks
from distributed import Client, LocalCluster

from coremark_pipelines.errors import ClusterError, CoreMarkError, StorageError
from coremark_pipelines.runner import cluster, dispatch, worker
from coremark_pipelines.runner.backlog import Backlog
from coremark_pipelines.runner.dispatch import Done, Failed
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.location import Location


def run(client, context, items, execution=None, **options):
    with Runner(Execution(client=client, **execution or {})) as runner:
        return list(runner.run(tasks.divide, context, items, **options))


def results(outcomes):
    return sorted(value for outcome in outcomes if isinstance(outcome, Done) for value in outcome.result)


def test_every_item_is_done_once_and_the_workers_then_forget_the_context(client):
    assert results(run(client, 1.0, range(1, 500))) == sorted(1 / item for item in range(1, 500))
    assert not worker._assignments


def test_an_item_that_raises_fails_alone(client):
    outcomes = run(client, 1, range(-40, 40))
    assert [each for each in outcomes if isinstance(each, Failed)] == [
        Failed(0, "ZeroDivisionError: division by zero")
    ]
    assert len(results(outcomes)) == 79


def test_the_rest_of_a_failed_group_is_not_tried(client):
    outcomes = run(client, 1, Backlog([0] * 50, group=lambda item: "one file"))
    assert [type(outcome) for outcome in outcomes] == [Failed] * 50


def test_a_fault_of_the_whole_job_stops_it_with_one_error(client):
    with pytest.raises(StorageError, match="the disk is full"):
        run(client, 1, [1, 2, "full", 3])
    assert not worker._assignments


def test_futures_are_bounded_and_released(client):
    most = 0
    with Runner(Execution(client=client)) as runner:
        for _ in runner.run(tasks.divide, 1, range(1, 60_000)):
            most = max(most, len(client.futures))
    assert 0 < most <= 8


def test_a_worker_that_lacks_the_shared_storage_is_refused(client, tmp_path):
    with pytest.raises(ClusterError, match="same shared storage"):
        run(client, 1, [1], needs=[Location.parse(tmp_path / "absent")])


def test_a_job_does_not_wait_for_ever_for_workers(monkeypatch):
    monkeypatch.setattr(dispatch, "NO_WORKERS_SECONDS", 0.1)
    empty = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with empty, Client(empty, set_as_default=False) as client, pytest.raises(ClusterError, match="no worker"):
        run(client, 1, [1])


def test_no_cluster_is_started_for_no_work(monkeypatch):
    monkeypatch.setattr(cluster, "connect", lambda *_: pytest.fail("it connected"))
    with Runner(Execution()) as runner:
        assert list(runner.run(tasks.divide, 1, [])) == []


def test_a_worker_forgets_the_key_of_a_driver_that_never_came_back(monkeypatch):
    monkeypatch.setattr(worker, "IDLE_SECONDS", 0.2)
    worker.assign("run", worker.Assignment(tasks.divide, "the key", (), 1, "gone"))
    assert "run" in worker._assignments
    worker._expiries["run"].join(30)
    assert "run" not in worker._assignments


def test_the_key_is_not_sent_to_another_host_in_the_clear(client, monkeypatch):
    monkeypatch.setattr(cluster, "_is_this_host", lambda _: False)  # the cluster is taken for a distant one
    with monkeypatch.context() as patch:
        patch.setattr(client, "run", lambda *_, **__: pytest.fail("it was sent"))
        with pytest.raises(ClusterError, match="--allow-insecure-key"):
            run(client, 1, [1])
    assert results(run(client, 1, [1], {"allow_insecure_key": True})) == [1]
    assert results(run(client, 1, [1], secret=False)) == [1]


def test_a_distant_worker_of_a_near_scheduler_does_not_get_the_key(client, monkeypatch):
    answers = iter([True])  # only the scheduler, which is asked about first, is on this host
    monkeypatch.setattr(cluster, "_is_this_host", lambda _: next(answers, False))
    with pytest.raises(ClusterError, match="unencrypted") as refusal:
        run(client, 1, [1])
    assert any(address in str(refusal.value) for address in client.nthreads())


@pytest.mark.parametrize(
    ("address", "private"),
    [
        ("tcp://127.0.0.1:8786", True),
        ("localhost:8786", True),
        ("tcp://[::1]:8786", True),
        ("tls://node.invalid:8786", True),
        ("tcp://node.invalid:8786", False),
        ("node.invalid:8786", False),
        ("ws://127.0.0.1.invalid:8786", False),
    ],
)
def test_which_addresses_are_private(address, private):
    """Only the text is judged: nothing is looked up or connected to."""
    try:
        cluster.require_private(address, Execution())
    except ClusterError:
        assert not private
    else:
        assert private


@pytest.mark.parametrize("options", [{"workers": 2, "scheduler": "x"}, {"workers": 0}, {"timeout": 0}])
def test_an_impossible_execution_is_refused(options):
    with pytest.raises(CoreMarkError):
        Execution(**options)
