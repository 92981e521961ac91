"""What Amazon's service does and the test servers do not, played by a small server on 127.0.0.1."""

import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

import fsspec
import pytest
import s3fs
import servers
from archives import plain_environment

from coremark_pipelines.documents import DocumentError
from coremark_pipelines.errors import StorageError
from coremark_pipelines.sources import open_file
from coremark_pipelines.storage import failures
from coremark_pipelines.storage.listing import Entry, Tree, sizes
from coremark_pipelines.storage.location import Location


class Amazon(BaseHTTPRequestHandler):
    def do_GET(self):
        address = urlsplit(self.path)
        if "Credential=expired/" in self.headers["Authorization"]:
            self.server.on_expiry()
            self.refuse(400, "ExpiredToken")
        elif "cold" in unquote(address.path):
            self.refuse(403, "InvalidObjectState")
        else:
            self.answer(200, json.dumps(parse_qs(address.query)))

    do_HEAD = do_GET

    def refuse(self, status, code):
        self.answer(status, f"<Error><Code>{code}</Code><Message>Refused.</Message></Error>")

    def answer(self, status, body):
        self.send_response_only(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode() if self.command == "GET" else b"")


@pytest.fixture
def amazon(tmp_path, monkeypatch):
    """The server. Its `log_in` rewrites the file of credentials, as a program that renews them does."""
    server, credentials = ThreadingHTTPServer((servers.HOST, 0), Amazon), tmp_path / "credentials"
    server.log_in = lambda key: credentials.write_text(
        f"[default]\naws_access_key_id={key}\naws_secret_access_key=secret\n"
    )
    server.on_expiry = bool
    server.log_in("valid")
    monkeypatch.setattr(failures, "RETRY_SECONDS", (0,))
    monkeypatch.setattr(failures, "OUTAGE_SECONDS", 0)
    with servers.serving(server) as host:
        settings = {"AWS_ENDPOINT_URL": f"http://{host}", "AWS_SHARED_CREDENTIALS_FILE": str(credentials)}
        monkeypatch.setattr("os.environ", plain_environment() | settings)
        s3fs.S3FileSystem.clear_instance_cache()
        yield server
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.mark.parametrize("call", [Location.read, Location.is_file])
def test_credentials_that_expire_are_read_again(amazon, call):
    amazon.log_in("expired")
    amazon.on_expiry = lambda: amazon.log_in("valid")
    assert call(Location.parse("s3://bucket/a"))


def test_credentials_that_stay_expired_stop_the_job_and_no_file_is_blamed(amazon):
    amazon.log_in("expired")
    with pytest.raises(StorageError, match="Renew the credentials"):
        open_file(Location.parse("s3://bucket"), Entry("a", 2, ""))


def test_an_object_in_glacier_fails_alone_and_is_said_to_need_restoring(amazon):
    with pytest.raises(DocumentError, match=r"Glacier\. Restore it"):
        open_file(Location.parse("s3://bucket"), Entry("cold", 2, ""))


@pytest.fixture
def requests(monkeypatch):
    """The requests that s3fs would send. Each listing has two pages, with its keys in no order."""
    sent = []

    def call_s3(method, **request):
        sent.append((method, request))
        names = "db" if "ContinuationToken" in request else "cea"
        items = [{"Key": f"{request.get('Prefix')}{name}", "Size": 1, "ETag": "x"} for name in names]
        return {"Contents": items, "IsTruncated": names == "cea", "NextContinuationToken": "more"}

    fs = s3fs.S3FileSystem(anon=True, skip_instance_cache=True)
    fs.call_s3, fs.info = call_s3, lambda path: {"type": "file", "size": 1}
    monkeypatch.setattr(fsspec, "filesystem", lambda *_, **__: fs)
    return sent


@pytest.mark.parametrize(
    "bucket",
    [
        "arn:aws:s3:eu-west-1:123456789012:accesspoint/vault",
        "arn:aws:s3::123456789012:accesspoint/mfzwi23.mrap",
    ],
)
def test_an_access_point_is_a_bucket(requests, bucket):
    folder = Location.parse(f"s3://{bucket}/in/2024")
    assert folder.names() == list("abcde") and (folder / "a").is_file()
    folder.remove_files(["a", "b"])
    assert {request["Bucket"] for _, request in requests} == {bucket}
    assert (requests[0][1]["Prefix"], requests[2][1]["Key"]) == ("in/2024/", "in/2024/a")
    assert requests[3][1]["Delete"]["Objects"] == [{"Key": "in/2024/a"}, {"Key": "in/2024/b"}]


def test_a_directory_bucket_is_listed_in_order_and_never_from_the_middle(requests):
    folder = Location.parse("s3://vault--euw1-az1--x-s3/in")
    assert [entry.name for entry in Tree(folder)] == list("abcde")
    assert [name for name, _ in folder.list_s3("b")] == list("cde")
    assert sizes(folder, list("abcd")) == dict.fromkeys("abcd", 1)
    assert not any("StartAfter" in request for _, request in requests)
