"""`coremark embed` on its own workers, with real processes that are killed, hang or run out of room."""

import os
import resource
import signal

import faults
import psutil
import pytest
from archives import command, digests, finish, page, read_table, started, tiff, wait_for

import coremark


@pytest.fixture
def trail(tmp_path):
    return tmp_path / "trail"


@pytest.fixture
def calm(owner):
    """An undisturbed run over an archive with a gate in the middle. It also leaves the kernels compiled."""
    owner.add_notes(3, "a")
    owner.add("gate.tif", tiff(page(3)))
    owner.add_notes(3, "z")
    calm = owner.twin()
    calm.embed()
    return calm


def listening(process):
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    sockets = (each for member in family for each in member.net_connections("inet"))
    return [each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN]


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_job_survives_ctrl_c_then_kill_9_then_the_loss_of_a_worker(owner, calm, trail):
    environment, gate = faults.environment(trail), trail / "gate.tif"

    with started(*owner.arguments("--workers", 1), environment=environment) as job:
        wait_for(gate.exists)
        wait_for(lambda: any(owner.output.glob("ann/*")))
        assert not listening(job)
        os.killpg(job.pid, signal.SIGINT)  # its worker is stuck at the gate, and is not waited for
        status, printed = finish(job)
    assert status == 130
    assert "Run the same command again" in printed
    assert 0 < len(digests(owner.output)) < len(digests(calm.output))
    assert digests(owner.output).items() <= digests(calm.output).items()

    gate.unlink()
    with started(*owner.arguments("--workers", 1), environment=environment) as job:
        wait_for(gate.exists)
        worker = psutil.Process(int(gate.read_text()))
        job.kill()
        wait_for(lambda: has_ended(worker))

    gate.unlink()
    with started(*owner.arguments("--workers", 2), environment=environment) as job:
        wait_for(gate.exists)
        assert set(listening(job)) == {"127.0.0.1"}
        os.kill(int(gate.read_text()), signal.SIGKILL)
        gate.with_suffix(".open").touch()
        status, printed = finish(job)
    assert status == 0, printed
    assert "Already up to date" in printed
    assert owner.state() == calm.state()


@pytest.mark.parametrize("workers", [1, 2])
def test_files_that_crash_hang_or_exhaust_a_worker_fail_alone(owner, calm, trail, workers):
    for name in ("a01 crash.tif", "hang.tif", "z01 hungry.tif"):
        owner.add(name, tiff(page(4)))
    environment = faults.environment(trail)
    (trail / "gate.open").touch()
    limits = ("--workers", workers, "--timeout", 3, "--memory-limit", "700MB")
    status, printed = command(*owner.arguments(*limits), environment=environment)
    assert status == 1
    assert "FAILED, with no copy written, for 3 files" in printed
    reasons = {row["source"]: row["reason"] for row in owner.rows() if row["status"] == "error"}
    assert "crashed" in reasons["a01 crash.tif"]
    assert "--timeout" in reasons["hang.tif"]
    assert "--memory-limit" in reasons["z01 hungry.tif"]
    assert digests(owner.output) == digests(calm.output)

    assert owner.embed().copies_written == 3  # on workers that these files do not upset
    assert set(owner.statuses().values()) == {"marked"}


def test_a_full_disk_stops_the_job_with_one_message_and_no_part_of_a_file(owner, calm):
    most = 200_000  # bytes that the kernel lets a file grow to
    large = owner.add("m.bmp", b"")
    page(5).convert("L").save(large)
    assert large.stat().st_size > most
    calm.embed()

    status, printed = command(
        *owner.arguments("--workers", 1),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (most, most)),
    )
    assert status == 2
    assert printed.count("Error") == printed.count("Make room, then run the same command again") == 1
    assert {} != digests(owner.output).items() < digests(calm.output).items()
    owner.embed()
    assert owner.state() == calm.state()


def test_a_scan_stops_at_ctrl_c_and_goes_on_from_there(owner, calm, trail):
    places = {"key": calm.key, "catalog": calm.catalog, "results": owner.home / "results"}
    flags = [f"--{name}={place}" for name, place in places.items()]
    with started("scan", calm.output, *flags, "--workers", 1, environment=faults.environment(trail)) as job:
        wait_for((trail / "gate.tif").exists)
        os.killpg(job.pid, signal.SIGINT)
        assert finish(job)[0] == 130
    summary = coremark.scan(calm.output, **places)
    assert 0 < summary.already_done < summary.traced == len(read_table(places["results"] / "findings")) == 7


@pytest.mark.parametrize("workers", [1, 2])
def test_no_process_takes_code_or_settings_from_the_current_folder(owner, workers):
    owner.add_notes(2)
    for module in ("numpy", "dask", "distributed", "multiprocessing", "psutil", "cloudpickle", "typer"):
        owner.add(f"{module}.py", b"open('../ran', 'w')")
    for settings in (".numba_config.yaml", "dask.yaml", "distributed.yaml"):
        owner.add(settings, b"{ this cannot be parsed")
    status, printed = command(*owner.arguments("--workers", workers), cwd=owner.source)
    assert status == 0 and "Wrote 2 copies" in printed, printed
    assert not (owner.home / "ran").exists()


def test_a_small_job_imports_no_dask(owner):
    owner.add_notes(1)
    status, printed = command(
        *owner.arguments(), environment={"PYTHONPROFILEIMPORTTIME": "1", "COREMARK_DEBUG": "1"}
    )
    imported = {line.rpartition("|")[2].strip() for line in printed.splitlines()}
    assert status == 0 and imported & {"numpy", "dask", "distributed"} == {"numpy"}
