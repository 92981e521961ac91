"""A source that changes while it is read is read again or reported, and never gives bytes of two versions."""

import errno
import io
import os
import resource
import signal
from functools import partial

import pytest
from archives import WORD, page, tiff
from packing import zipped

import coremark
from coremark_pipelines import sources
from coremark_pipelines.containers import walk
from coremark_pipelines.documents import DocumentError
from coremark_pipelines.errors import StorageError
from coremark_pipelines.marking.staging import Spool
from coremark_pipelines.storage import file_objects
from coremark_pipelines.storage.listing import look_up
from coremark_pipelines.storage.location import Location


def rewrite(file, content):
    """Write over a file in place, and keep its size and its modification time."""
    before = file.stat()
    while file.stat().st_ctime_ns == before.st_ctime_ns:
        with file.open("r+b") as opened:
            opened.write(content)
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.fixture
def source(tmp_path):
    (tmp_path / "a").write_bytes(b"1" * 100_000)
    folder = Location.parse(tmp_path)
    return folder, look_up(folder, "a")


@pytest.mark.parametrize("changes", [1, 9])
def test_a_small_file_is_read_again(source, tmp_path, monkeypatch, changes):
    read, left = Location.read, [b"2"] * changes

    def torn(file):
        if not left:
            return read(file)
        rewrite(tmp_path / "a", left.pop() * 100_000)
        return b"torn"

    monkeypatch.setattr(Location, "read", torn)
    if changes == 1:
        assert sources.open_file(*source).read() == b"2" * 100_000
    else:
        with pytest.raises(DocumentError, match="it changed"):
            sources.open_file(*source)


def test_a_large_file_is_reported_even_if_its_decoder_goes_on(source, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "WHOLE_READ_BYTES", 10)
    monkeypatch.setattr(file_objects, "BLOCK_BYTES", 10_000)
    file = sources.open_file(*source)
    assert file.read(5) == b"11111"
    sources.require_read_whole(file)
    rewrite(tmp_path / "a", b"2" * 100_000)
    with pytest.raises(DocumentError, match="it changed"):
        file.read()
    with pytest.raises(DocumentError, match="it changed"):
        sources.require_read_whole(file)


@pytest.mark.parametrize("size", [2_000, 200_000], ids=["buffered", "written at once"])
def test_a_full_temporary_folder_is_the_jobs_fault(size):
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1_000, limits[1]))
    try:
        with pytest.raises(StorageError, match="TMPDIR"), file_objects.temporary_file(100) as file:
            file.write(bytes(size))
            file.seek(0)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("pages", [2, 14], ids=["on one worker", "split between workers"])
def test_a_large_source_that_is_rewritten_during_embed_gets_no_copy(owner, monkeypatch, pages):
    file = owner.add("long.tif", tiff(*(page(index % 2) for index in range(pages))))
    monkeypatch.setattr(sources, "WHOLE_READ_BYTES", 10)
    monkeypatch.setattr(file_objects, "BLOCK_BYTES", 64)
    monkeypatch.setattr(file_objects, "CACHE_BYTES", 64 * file_objects.MOST_BLOCKS)
    keep = Spool.keep

    def keep_and_rewrite(*given):
        keep(*given)
        rewrite(file, file.read_bytes())

    with monkeypatch.context() as patch:
        patch.setattr(Spool, "keep", keep_and_rewrite)
        patch.setattr("io.BufferedReader", partial(io.BufferedReader, buffer_size=64))
        assert owner.embed().copies_written == 0
    assert [row["reason"] for row in owner.rows()] == [sources.CHANGED]
    assert owner.embed().copies_written == 1


def test_a_scan_stops_when_a_member_cannot_be_unpacked_for_want_of_room(owner, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    owner.add("pile.zip", zipped({"page.tif": tiff(page(0, WORD))}))
    monkeypatch.setattr(walk, "SPOOL_BYTES", 10)
    monkeypatch.setattr("tempfile.TemporaryFile", full)
    with pytest.raises(StorageError, match="temporary folder"):
        coremark.scan(owner.source, key=owner.key, results=owner.home / "results")
