"""One job at a time, by a file lock on a disk and by a lease on an object store."""

import itertools
import json
import os
import subprocess
import sys

import pytest

from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.storage import lock
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.threads import concurrently


@pytest.fixture
def remote(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "RENEW_SECONDS", 0.05)
    return Location.parse(f"memory://{tmp_path}")


def leave_lease(folder, host, pid):
    (folder / ".leases" / "other").write(json.dumps({"host": host, "pid": pid, "started": 0}).encode())


@pytest.mark.parametrize("where", ["local", "remote"])
def test_a_second_job_is_refused_until_the_first_ends(tmp_path, remote, where):
    folder = remote if where == "remote" else Location.parse(tmp_path)
    with lock.exclusive(folder) as check:
        with pytest.raises(CoreMarkError, match="Another job is using"), lock.exclusive(folder):
            pass
        check()
    with lock.exclusive(folder) as check:
        check()


def test_the_lease_of_a_dead_process_on_this_host_is_taken_without_waiting(remote, monkeypatch):
    dead = subprocess.Popen([sys.executable, "-c", ""])
    dead.wait()
    leave_lease(remote, lock._host(), dead.pid)
    monkeypatch.setattr(lock.time, "sleep", lambda seconds: seconds < 0.1 or pytest.fail("it waited"))
    with lock.exclusive(remote):
        assert "other" not in (remote / ".leases").names()


def test_a_live_job_on_another_host_excludes_this_one_although_the_file_lock_is_free(tmp_path, monkeypatch):
    """So it is on NFS with local locks."""
    folder, beats = Location.parse(tmp_path), itertools.count()
    leave_lease(folder, "elsewhere", 0)
    monkeypatch.setattr(lock.time, "sleep", lambda _: leave_lease(folder, "elsewhere", next(beats)))
    with pytest.raises(lock.Busy), lock.exclusive(folder):
        pass


@pytest.mark.parametrize("where", ["local", "remote"])
def test_those_who_wait_take_turns(tmp_path, remote, where):
    counter = (remote if where == "remote" else Location.parse(tmp_path)) / "counter"
    counter.write(b"0")

    def count(_):
        with lock.exclusive(counter.parent, wait=60, purpose="counting"):
            counter.write(b"%d" % (int(counter.read()) + 1))

    concurrently(count, range(8))
    assert counter.read() == b"8"


def test_a_lease_from_another_host_expires(remote, monkeypatch):
    monkeypatch.setattr(lock, "EXPIRY_SECONDS", 0.1)
    leave_lease(remote, "elsewhere", os.getpid())
    with lock.exclusive(remote):
        assert "other" not in (remote / ".leases").names()


def test_a_job_that_was_taken_for_dead_finds_out(remote, monkeypatch):
    monkeypatch.setattr(lock, "RENEW_SECONDS", 60)
    monkeypatch.setattr(lock, "EXPIRY_SECONDS", 0)
    with lock.exclusive(remote) as check:
        (remote / ".leases").remove_tree()
        with pytest.raises(CoreMarkError, match="took over"):
            check()
