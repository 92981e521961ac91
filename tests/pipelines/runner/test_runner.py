"""The runner on a cluster inside this process. Real crashes and hangs are in tests/jobs."""

import threading
import time
from functools import partial

import pytest
import tasks
from archives import wait_for
from distributed import Client, LocalCluster, Status

from coremark_pipelines.errors import ClusterError, CoreMarkError, StorageError
from coremark_pipelines.runner import cluster, dispatch, plugins
from coremark_pipelines.runner.backlog import Backlog
from coremark_pipelines.runner.dispatch import Done, Failed
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage import downloads
from coremark_pipelines.storage.location import Location


@pytest.fixture
def client(dask_client):
    return dask_client


def run(client, context, items, execution=None, **options):
    with Runner(Execution(client=client, **execution or {})) as runner:
        return list(runner.run(tasks.divide, context, items, **options))


def assignments(client):
    """Return what the workers and the scheduler still hold of any job."""
    holders = [client.cluster.scheduler, *client.cluster.workers.values()]
    return [name for holder in holders for name in holder.plugins if name.startswith("coremark")]


def own_cluster(workers):
    options = {"processes": False, "protocol": "tcp", "threads_per_worker": 1, "memory_limit": 0}
    return LocalCluster(n_workers=workers, host="127.0.0.1", dashboard_address="127.0.0.1:0", **options)


def results(outcomes):
    return sorted(value for outcome in outcomes if isinstance(outcome, Done) for value in outcome.result)


def test_every_item_is_done_once_and_the_workers_then_forget_the_context(client):
    assert results(run(client, 1.0, range(1, 500))) == sorted(1 / item for item in range(1, 500))
    assert not assignments(client)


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
    assert not assignments(client)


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
    monkeypatch.setattr(cluster, "QUIET_SECONDS", 0.05)
    empty = own_cluster(0)
    with empty, Client(empty, set_as_default=False) as client, pytest.raises(ClusterError, match="no worker"):
        run(client, 1, [1])


def test_no_worker_is_started_for_no_work(monkeypatch):
    monkeypatch.setattr(Runner, "_open_pool", lambda *_: pytest.fail("it started one"))
    with Runner(Execution()) as runner:
        assert list(runner.run(tasks.divide, 1, [])) == []


def test_workers_forget_the_key_of_a_driver_that_is_gone(client):
    doomed = Client(client.scheduler.address, set_as_default=False)
    with Runner(Execution(client=doomed)) as runner:
        outcomes = runner.run(tasks.divide, 1, range(1, 100))
        next(outcomes)
        assert assignments(client)
        doomed.close()
        wait_for(lambda: not assignments(client))
        with pytest.raises(ClusterError, match="connection to the scheduler was lost"):
            list(outcomes)


def test_an_adaptive_cluster_grows_from_nothing_and_every_worker_gets_work(monkeypatch):
    monkeypatch.setattr(dispatch, "_LONG_SHARDS", 0)
    with own_cluster(0) as empty, Client(empty, set_as_default=False) as client:
        empty.adapt(maximum=3, interval="20ms", target_duration="1ms", wait_count=1000)
        workers = set()
        with Runner(Execution(client=client)) as runner:
            for outcome in runner.run(tasks.name_worker, 0.05, range(3_000)):
                workers.add(outcome.result)
                if len(workers) == 3:
                    break
        assert len(workers) == 3
        assert client.submit(sum, [1, 2]).result() == 3  # the caller's client is still open


def test_the_shards_of_a_worker_that_stays_paused_go_to_another(monkeypatch):
    monkeypatch.setattr(plugins, "PAUSED_SECONDS", 0.1)
    monkeypatch.setattr(tasks, "TRAIL", trail := [])
    monkeypatch.setattr(tasks, "GATE", gate := threading.Event())
    with (
        own_cluster(1) as one,
        Client(one, set_as_default=False) as client,
        Runner(Execution(client=client)) as runner,
    ):
        job = runner.in_background(lambda: list(runner.run(tasks.store_slowly, None, [1])))
        wait_for(lambda: "storing" in trail)
        client.run(lambda dask_worker: setattr(dask_worker, "status", Status.paused))
        wait_for(lambda: one.scheduler.unrunnable)
        gate.set()
        one.scale(2)
        assert results(job.result()) == [1]
        assert trail.count("computed") == 2


def test_the_next_shard_computes_while_the_last_one_stores_but_only_one_may_wait(monkeypatch):
    trail, gate = [], threading.Event()
    monkeypatch.setattr(tasks, "TRAIL", trail)
    monkeypatch.setattr(tasks, "GATE", gate)
    with (
        own_cluster(1) as one,
        Client(one, set_as_default=False) as client,
        Runner(Execution(client=client)) as runner,
    ):
        job = runner.in_background(lambda: list(runner.run(tasks.store_slowly, None, range(200))))
        wait_for(lambda: trail.count("computed") == 2)
        time.sleep(0.2)
        assert trail == ["computed", "storing", "computed"]
        gate.set()
        assert results(job.result()) == list(range(200))


def test_files_are_fetched_ahead_within_a_bound_on_memory(monkeypatch):
    monkeypatch.setattr(downloads, "AHEAD_BYTES", 40)
    folder, started = Location.parse("memory://ahead"), []
    monkeypatch.setattr(downloads, "in_background", lambda call: started.append(call.args[0].name) or call)
    sizes = {"a": 10, "b": 10, "c": 10, "large": 100, "d": 10}
    files = [(folder / name, sizes[name]) for name in ("a", "a", "b", "c", "large", "d")]
    window = downloads.Downloads(files, None)
    window.advance(0)
    assert started == ["a", "b", "c"]
    window.advance(3)
    assert started == ["a", "b", "c"] and window.get(folder / "b") and not window.get(folder / "a")
    window.advance(4)
    assert started == ["a", "b", "c", "large"]


def test_calls_come_back_in_order_and_one_that_fails_stops_the_job(client):
    with Runner(Execution(client=client)) as runner:
        assert runner.map([partial(pow, base, 2) for base in range(50)], "square") == [
            n * n for n in range(50)
        ]
        with pytest.raises(CoreMarkError, match="Cannot divide: ZeroDivisionError"):
            runner.map([partial(divmod, 1, 0)], "divide")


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


@pytest.mark.parametrize("options", [{"workers": 2, "scheduler": "x"}, {"workers": -1}, {"timeout": 0}])
def test_an_impossible_execution_is_refused(options):
    with pytest.raises(CoreMarkError):
        Execution(**options)
