"""A worker to which the job's folders are other places gets no work."""

import shutil
import threading

import fsspec
import pytest
import tasks
from fsspec.implementations.dirfs import DirFileSystem

from coremark_pipelines.errors import ClusterError
from coremark_pipelines.runner import shared_storage
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.stores import LocalStore


def run(execution, **folders):
    with Runner(execution) as runner:
        return [outcome.result for outcome in runner.run(tasks.divide, 6, [3], **folders)]


@pytest.fixture
def ours(tmp_path):
    (tmp_path / "ours").mkdir()
    (tmp_path / "ours/a").write_text("the archive")
    return Location.parse(tmp_path / "ours")


@pytest.fixture
def theirs(ours, tmp_path, monkeypatch):
    """The folder to which the path of `ours` leads a worker."""
    is_seen, read, on_worker = shared_storage.Landmark.is_seen, LocalStore.read, threading.local()

    def look(landmark):
        on_worker.folder = "theirs"
        return is_seen(landmark)

    def read_elsewhere(store, path, *span):
        return read(store, path.replace("/ours/", f"/{getattr(on_worker, 'folder', 'ours')}/"), *span)

    monkeypatch.setattr(shared_storage.Landmark, "is_seen", look)
    monkeypatch.setattr(LocalStore, "read", read_elsewhere)
    return shutil.copytree(ours.path, tmp_path / "theirs")


def test_a_worker_that_sees_the_folders_gets_work_and_no_file_is_left(dask_client, ours, tmp_path):
    assert run(Execution(client=dask_client), needs=[ours, ours / "a"], writes=[ours]) == [[2]]
    assert [file.name for file in tmp_path.rglob("*") if file.is_file()] == ["a"]


def test_a_mirror_will_do_for_reading_but_not_for_writing(dask_client, ours, theirs):
    assert run(Execution(client=dask_client), needs=[ours]) == [[2]]
    with pytest.raises(ClusterError, match="same shared storage"):
        run(Execution(client=dask_client), writes=[ours])


@pytest.mark.parametrize("fault", ["not mounted", "another archive"])
def test_a_folder_of_the_same_name_is_no_proof(dask_client, ours, theirs, fault):
    (theirs / "a").unlink() if fault == "not mounted" else (theirs / "a").write_text("not the same")
    with pytest.raises(ClusterError, match="same shared storage"):
        run(Execution(client=dask_client), needs=[ours])


def test_the_jobs_own_worker_is_asked_about_a_url(tmp_path):
    with pytest.raises(ClusterError, match="same shared storage"):
        run(Execution(workers=1), writes=[Location.parse(f"memory://{tmp_path}")])


def test_the_jobs_own_worker_knows_the_stores_that_the_program_has_set_up(tmp_path, monkeypatch):
    class Vault(DirFileSystem):
        protocol = "vault"

    fsspec.register_implementation("vault", Vault, clobber=True)
    monkeypatch.setitem(fsspec.config.conf, "vault", {"path": str(tmp_path), "target_protocol": "file"})
    assert run(Execution(workers=1), writes=[Location.parse("vault://copies")]) == [[2]]
