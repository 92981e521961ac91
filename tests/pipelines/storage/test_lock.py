"""One job at a time, by a file lock on a disk and by a lease on an object store."""

import json
import os
import subprocess
import sys

import pytest

from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.storage import lock
from coremark_pipelines.storage.location import Location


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
    monkeypatch.setattr(lock.time, "sleep", lambda _: pytest.fail("it waited"))
    with lock.exclusive(remote):
        assert "other" not in (remote / ".leases").names()


def test_a_lease_from_another_host_expires(remote, monkeypatch):
    monkeypatch.setattr(lock, "EXPIRY_SECONDS", 0.1)
    leave_lease(remote, "elsewhere", os.getpid())
    with lock.exclusive(remote):
        assert "other" not in (remote / ".leases").names()


def test_a_job_that_was_taken_for_dead_finds_out(remote, monkeypatch):
    monkeypatch.setattr(lock, "RENEW_SECONDS", 60)
    with lock.exclusive(remote) as check:
        (remote / ".leases").remove_tree()
        with pytest.raises(CoreMarkError, match="took over"):
            check()
