"""An HTTP proxy on 127.0.0.1, in front of the tests' S3 server, that fails a few requests in usual ways."""

import http.client
import threading
import time
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class FlakyProxy(ThreadingHTTPServer):
    STALL_SECONDS = 3.0

    def __init__(self, target: str) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.target, self.url = target.removeprefix("http://"), f"http://127.0.0.1:{self.server_port}"
        self.faults_left = [  # each strikes the first request of this method whose path has this text
            ("GET", "list-type", "SlowDown"),
            ("GET", "source/00.tif", "drop"),
            ("PUT", "catalog/references", "InternalError"),
            ("PUT", "catalog/copies/new", "lose the answer"),
            ("PUT", "output/ann", "stall"),
            ("DELETE", "catalog/", "lose the answer"),
        ]


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def relay(self) -> None:
        body, faults = self.rfile.read(int(self.headers.get("Content-Length", 0))), self.server.faults_left
        due = next((each for each in faults if each[0] == self.command and each[1] in self.path), None)
        fault = due and faults.pop(faults.index(due))[2]
        self.close_connection = bool(fault)
        if fault in ("SlowDown", "InternalError"):
            error = f"<Error><Code>{fault}</Code><Message>Try again.</Message></Error>".encode()
            self.answer(503 if fault == "SlowDown" else 500, [("Content-Length", str(len(error)))], error)
        elif fault == "stall":
            time.sleep(self.server.STALL_SECONDS)
        elif fault != "drop":
            with closing(http.client.HTTPConnection(self.server.target)) as server:
                headers = {name: value for name, value in self.headers.items() if name != "Expect"}
                server.request(self.command, self.path, body, headers)
                response = server.getresponse()
                if not fault:
                    self.answer(response.status, response.getheaders(), response.read())

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def answer(self, status, headers, body) -> None:
        self.send_response_only(status)
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)


@contextmanager
def flaky_proxy(target: str):
    with FlakyProxy(target) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
