"""A source that changes while it is read is read again or reported, and never gives bytes of two versions."""

import os
import resource
import signal

import pytest

from coremark_pipelines import sources
from coremark_pipelines.documents import DocumentError
from coremark_pipelines.errors import StorageError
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
