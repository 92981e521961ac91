"""Every kind of store keeps the same promises. SFTP, FTP and HTTP are real servers on 127.0.0.1."""

import base64
import io
import ntpath
import os
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from importlib import import_module
from pathlib import Path, PureWindowsPath

import fsspec
import pyarrow.parquet
import pytest
import servers
from fsspec.implementations.memory import MemoryFileSystem
from servers import HOST, PASSWORD
from typer.testing import CliRunner

import coremark
from coremark.cli import app
from coremark_pipelines.errors import CoreMarkError, StorageError, without_secrets
from coremark_pipelines.storage import failures, location
from coremark_pipelines.storage.listing import Tree, sizes
from coremark_pipelines.storage.location import SCRATCH, Denied, Location
from coremark_pipelines.storage.threads import concurrently


@pytest.fixture(scope="module")
def sftp(tmp_path_factory):
    home = tmp_path_factory.mktemp("ssh")
    with servers.openssh(home) as (url, options), pytest.MonkeyPatch.context() as patch:
        patch.setitem(fsspec.config.conf, "sftp", options)
        patch.setenv("HOME", str(home))
        yield url


@pytest.fixture(scope="module")
def ftp(tmp_path_factory):
    with servers.pyftpdlib(tmp_path_factory.mktemp("ftp")) as url:
        yield url


@pytest.fixture(params=["file:/", "memory:/", "sftp", "ftp"])
def folder(request, tmp_path):
    start = request.param + "/" if ":" in request.param else request.getfixturevalue(request.param)
    return Location.parse(f"{start}{tmp_path}")


def test_a_name_is_never_a_glob(folder):
    for name in ("a[1].png", "a1.png", "*.png", "what? #1.png"):
        (folder / name).write(name.encode())
    assert (folder / "a[1].png").read() == b"a[1].png"
    (folder / "a[1].png").remove()
    (folder / "*.png").remove()
    assert [entry.name for entry in Tree.at(folder)] == ["a1.png", "what? #1.png"]


def test_listing_is_in_the_order_of_full_names(folder):
    names = ["a.b", "a/b", "a/c/d", "a0", "é", "名/x"]
    concurrently(lambda name: (folder / name).write(b"12"), reversed(names))
    assert [(entry.name, entry.size) for entry in Tree.at(folder)] == [(name, 2) for name in names]
    assert [entry.name for entry in Tree.at(folder / "a/c/d")] == ["d"]
    assert sizes(folder, ["a/b", "a", "gone"]) == {"a/b": 2}
    assert (folder / "a").sizes() == {"b": 2} and (folder / "a").names() == ["b", "c"]
    (folder / "a").remove_tree()
    assert [entry.name for entry in Tree.at(folder)] == ["a.b", "a0", "é", "名/x"]


def test_ranges_are_read_and_a_missing_file_is_told_apart(folder):
    content, file = bytes(range(251)) * 1000, folder / "file"
    file.write(io.BytesIO(content), durable=True)
    for start, end in ((None, None), (0, 5), (100_000, 100_007), (-9, None), (250_990, 999_999)):
        assert file.read(start, end) == content[start:end]
    assert file.read_steadily() == file.open().read() == content
    with pytest.raises(FileNotFoundError):
        (folder / "gone").read()


def test_a_write_that_breaks_off_leaves_the_old_file(folder):
    class Breaking(io.BytesIO):
        def read(self, size=-1):
            if self.tell():
                raise CoreMarkError("cut off")
            return super().read(3)

    (file := folder / "copy").write(b"old")
    with pytest.raises(CoreMarkError, match="cut off"):
        file.write(Breaking(b"new and longer"))
    assert file.read() == b"old"
    assert [entry.name for entry in Tree.at(folder)] == ["copy"] and not (folder / SCRATCH).names()


@pytest.mark.parametrize("server", ["sftp", "ftp"])
def test_a_servers_path_shows_its_host_and_not_its_password(server, request):
    url = request.getfixturevalue(server)
    file = Location.parse(f"{url}/a") / "b"
    assert str(file) == f"{url.replace(f':{PASSWORD}', '')}/a/b" and PASSWORD not in repr(file)
    assert not file.holds(Location.parse(f"{server}://{HOST}:1/a/b"))  # parsing connects to nothing
    assert file.holds(Location.parse(f"{server}://{url.rpartition('@')[2]}/a/b/c"))


def test_a_place_that_a_table_names_gets_the_password_only_on_the_same_server(ftp):
    catalog = Location.parse(f"{ftp}/catalog")
    (copy := Location.parse(f"{ftp}/recalled")).write(b"1")
    assert catalog.recall(str(copy)).read() == b"1"
    assert not catalog.recall(str(copy).replace(HOST, "elsewhere.invalid")).has_secret


def test_a_wrong_command_line_is_answered_without_its_password():
    url = f"sftp://ann:{PASSWORD}@{HOST}/a"
    answer = CliRunner().invoke(app, ["keygen", "key", url, "--json"])
    assert f"sftp://ann@{HOST}/a" in answer.output and PASSWORD not in answer.output


def test_a_refused_login_is_not_tried_again(ftp):
    with pytest.raises(Denied, match="refused the login") as refusal:
        Location.parse(f"{ftp.replace(PASSWORD, 'wrong-guess')}/a").read()
    assert "wrong-guess" not in str(refusal.value)


def test_a_dropped_connection_is_made_again(sftp, tmp_path, monkeypatch):
    monkeypatch.setattr(failures, "RETRY_SECONDS", (0,))
    (file := Location.parse(f"{sftp}{tmp_path}") / "a").write(b"1")
    for connection in file.store._idle:
        connection.ssh_client.close()
    assert file.read() == b"1"


def test_an_ssh_host_whose_key_has_changed_is_refused(sftp, tmp_path, monkeypatch):
    other_key = " ".join(Path(fsspec.config.conf["sftp"]["key_filename"] + ".pub").read_text().split()[:2])
    (tmp_path / ".ssh").mkdir()
    (tmp_path / ".ssh/known_hosts").write_text(f"[{HOST}]:{sftp.rpartition(':')[2]} {other_key}\n")
    monkeypatch.setenv("HOME", str(tmp_path))
    with pytest.raises(CoreMarkError, match="is not the one in"):
        Location.parse(f"{sftp}{tmp_path}").names()


def test_a_web_server_gets_the_password_and_the_token_and_no_name_has_them(tmp_path):
    class Guarded(SimpleHTTPRequestHandler):
        def send_head(self):
            login = base64.b64encode(f"ann:{PASSWORD}".encode()).decode()
            if self.headers["Authorization"] == f"Basic {login}" and self.path.endswith("?sig=t0ken"):
                return super().send_head()
            return self.send_error(403)

    (tmp_path / "leak.png").write_bytes(b"123")
    with servers.serving(ThreadingHTTPServer((HOST, 0), partial(Guarded, directory=tmp_path))) as host:
        tree = Tree.at(Location.parse(f"http://ann:{PASSWORD}@{host}/leak.png?sig=t0ken"))
        assert [(entry.name, entry.size) for entry in tree] == [("leak.png", 3)]
        assert (str(tree.location), tree.location.read()) == (f"http://{host}/leak.png", b"123")
        with pytest.raises(StorageError) as refusal:
            Location.parse(f"http://ann:{PASSWORD}@{host}/leak.png?sig=f0rged").read()
    assert PASSWORD not in str(refusal.value) and "f0rged" not in str(refusal.value)


@pytest.mark.parametrize(
    "url", ["sftp://ann:s3c/ret@host/a", "s3://key:s3cret@bucket/a", "nosuch://ann:s3cret@host/a"]
)
def test_a_url_that_cannot_be_used_is_refused_without_its_password(url):
    with pytest.raises(CoreMarkError) as refusal:
        Location.parse(url)
    assert "s3c" not in str(refusal.value)


def test_only_secrets_are_taken_out_of_a_text():
    assert without_secrets("at sftp://ann:p@ss@host:22/a@b?.png.") == "at sftp://ann@host:22/a@b?.png."
    assert without_secrets("'https://t0ken@host/a?sig=1' failed") == "'https://host/a' failed"


@pytest.mark.parametrize("url", ["ftp://host/a", "http://host/a", "simplecache::memory://a"])
def test_a_store_that_cannot_hold_a_catalog_is_refused_by_name(url):
    with pytest.raises(CoreMarkError, match=f"catalog cannot be kept on {url.partition('//')[0]}"):
        Location.parse(url).require_whole_writes("catalog")


@pytest.mark.parametrize("url", ["gcs://a", "gs://a", "abfs://a", "az://a", "simplecache::gcs://a"])
def test_no_protocol_caches_its_listings(url, monkeypatch):
    made = []

    class Recording(MemoryFileSystem):
        cachable = False

        def __init__(self, **options):
            super().__init__(**options)
            made.append(self.dircache.use_listings_cache)

    registry = import_module("fsspec.registry")._registry
    monkeypatch.setitem(registry, url.partition("://")[0].rpartition(":")[2], Recording)
    Location.parse(url)
    assert made == [False]


@pytest.mark.parametrize(
    "text",
    [r"C:\Archive\2024", "file:///C:/Archive/2024", r"C:\Archive\x\..\2024", r"\\nas\share\Archive\2024"],
)
def test_a_windows_path_has_a_name_a_parent_and_an_inside(text, monkeypatch):
    monkeypatch.setattr(location, "PATHS", ntpath)
    folder = Location.parse(text)
    file = folder / "sub/memo.pdf"
    expected = PureWindowsPath(ntpath.normpath(text.removeprefix("file:///")))
    assert PureWindowsPath(file.path) == expected / "sub" / "memo.pdf"
    assert (folder.name, file.name) == ("2024", "memo.pdf")
    assert PureWindowsPath(folder.parent.parent.path) == PureWindowsPath(expected.anchor)
    assert Location.parse(str(expected).upper()).holds(file) and not file.holds(folder)
    assert not folder.holds(Location.parse(f"{expected}-2"))


def test_a_remote_name_that_would_climb_out_of_a_folder_on_windows_is_refused(tmp_path):
    folder = Location.parse(f"memory://{tmp_path}")
    (folder / r"..\..\a.png").write(b"1")
    assert [entry.refusal[0] for entry in Tree.at(folder)] == ["error"]


def test_a_whole_job_runs_on_sftp_and_its_password_is_nowhere(owner, sftp, caplog):
    owner.add_notes(2)
    calm = owner.twin()
    calm.embed()
    source, output, catalog = (f"{sftp}{place}" for place in (owner.source, owner.output, owner.catalog))
    assert owner.embed(source=source, output=output, catalog=catalog).copies_written == 2
    assert owner.embed(source=source, output=output, catalog=catalog).copies_written == 0
    assert (owner.output / "ann/00.tif").read_bytes() == (calm.output / "ann/00.tif").read_bytes()
    results = owner.home / "results"
    found = coremark.scan(f"{output}/ann", key=owner.key, catalog=catalog, results=f"{sftp}{results}")
    assert [finding.recipient for finding in found.findings] == ["ann", "ann"]
    assert all(HOST in finding.source_root for finding in found.findings)
    written = [
        file for top in (owner.catalog, owner.output, results) for file in top.rglob("*") if file.is_file()
    ]
    texts = [caplog.text, repr(found), *(_text_of(file) for file in written)]
    assert not any(PASSWORD in text for text in texts)


def _text_of(file):
    if file.suffix == ".parquet":
        return repr(pyarrow.parquet.read_table(file).to_pylist())
    return os.fsdecode(file.read_bytes())
