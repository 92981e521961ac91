"""Locations: whole writes, names that are never globs, and faults in plain words."""

import errno
import io
import os

import pytest

from coremark_pipelines.errors import CoreMarkError, StorageError
from coremark_pipelines.storage import failures, file_objects
from coremark_pipelines.storage.listing import Tree
from coremark_pipelines.storage.location import SCRATCH, BadName, Denied, Location


def test_a_full_disk_leaves_the_old_file_and_no_scrap(tmp_path, monkeypatch):
    file = Location.parse(tmp_path) / "copy"
    file.write(b"old")

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StorageError, match=r"No space left on device\. Make room"):
        file.write(b"new", durable=True)
    assert file.read() == b"old"
    assert not list((tmp_path / SCRATCH).iterdir())


def test_a_name_that_cannot_be_written_is_not_the_whole_jobs_fault(tmp_path):
    with pytest.raises(BadName):
        (Location.parse(tmp_path) / ("n" * 300)).write(b"")


@pytest.mark.parametrize(
    ("error", "calls", "raised"),
    [(TimeoutError("slow"), 3, StorageError), (PermissionError("no"), 1, Denied)],
)
def test_a_remote_call_is_tried_again_only_if_that_may_help(monkeypatch, error, calls, raised):
    monkeypatch.setattr(failures, "RETRY_SECONDS", (0, 0))
    monkeypatch.setattr(failures, "_answering", set())
    tried = []

    def call():
        tried.append(1)
        raise error

    with pytest.raises(raised):
        Location.parse("memory://somewhere").attempt("read", call)
    assert len(tried) == calls


def test_an_outage_of_a_store_that_has_answered_is_waited_out(monkeypatch):
    monkeypatch.setattr(failures, "RETRY_SECONDS", (0,))
    location, faults = Location.parse("memory://outage/file"), [ConnectionError()] * 20
    location.write(b"")

    def call():
        if faults:
            raise faults.pop()
        return "back"

    assert location.attempt("read", call) == "back"
    monkeypatch.setattr(failures, "OUTAGE_SECONDS", 0)
    faults += [ConnectionError()] * 20
    with pytest.raises(StorageError):
        location.attempt("read", call)


def test_a_large_file_objects_is_read_anywhere_and_in_sequence_with_few_requests(monkeypatch):
    monkeypatch.setattr(file_objects, "BLOCK_BYTES", 10)
    content, requests = bytes(range(251)) * 4, []

    def fetch(start, end):
        requests.append((start, end))
        return content[start:end]

    file = io.BufferedReader(file_objects.BlockReader(fetch, len(content)), 4)
    file.seek(-15, io.SEEK_END)
    assert file.read(3) == content[-15:-12] and requests == [(980, 990), (990, 1004)]
    file.seek(0)
    assert b"".join(iter(lambda: file.read(7), b"")) == content
    assert [end - start for start, end in requests[2:8]] == [10, 20, 40, 80, 160, 160]


def test_links_and_special_files_are_listed_without_being_entered(tmp_path):
    (tmp_path / "real").write_bytes(b"123")
    (tmp_path / "to-file").symlink_to(tmp_path / "real")
    (tmp_path / "loop").symlink_to(tmp_path)
    (tmp_path / "broken").symlink_to(tmp_path / "nothing")
    os.mkfifo(tmp_path / "pipe")
    found = {entry.name: entry.refusal and entry.refusal[0] for entry in Tree.at(Location.parse(tmp_path))}
    assert found == {"broken": "error", "loop": "skipped", "pipe": "skipped", "real": None, "to-file": None}
    assert [entry.name for entry in Tree.at(Location.parse(tmp_path / "to-file"))] == ["to-file"]


def test_a_folder_holds_what_a_link_leads_into_and_not_a_namesake(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "in")
    source = Location.parse(tmp_path / "in")
    assert source.holds(Location.parse(tmp_path / "link" / "out"))
    assert not source.holds(Location.parse(tmp_path / "in-2"))


@pytest.mark.parametrize("text", ["", "nosuchscheme://x"])
def test_what_is_no_location_is_refused(text):
    with pytest.raises(CoreMarkError):
        Location.parse(text)
