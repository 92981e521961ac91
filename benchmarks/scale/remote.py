"""Mark and scan on an S3 server on 127.0.0.1, through a proxy that delays each request as distance would."""

from __future__ import annotations

import http.client
import os
import tempfile
import threading
import time
from collections import Counter
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO
from pathlib import Path

from PIL import Image

import coremark
from benchmarks.scale.commands import recipient_name, run
from coremark_core.simulation import typeset
from infra.local_cluster import BUCKET, HOST, Services

FILES, RECIPIENTS = 100, 3
DPI = 600


class Proxy(ThreadingHTTPServer):
    """An HTTP proxy that counts requests, and holds each one back for `delay` seconds."""

    request_queue_size = 128

    def __init__(self, target: str, delay: float) -> None:
        super().__init__((HOST, 0), _Handler)
        self.target, self.delay, self.requests = target.removeprefix("http://"), delay, Counter[str]()

    def forward(self, method: str, path: str, body: bytes = b"", headers: object = None) -> tuple:
        with closing(http.client.HTTPConnection(self.target)) as server:
            server.request(method, path, body, headers or {})
            response = server.getresponse()
            return response.status, response.getheaders(), response.read()


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True
    server: Proxy

    def relay(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests[self.command] += 1
        time.sleep(self.server.delay)
        headers = {name: value for name, value in self.headers.items() if name != "Expect"}
        status, answer_headers, answer = self.server.forward(self.command, self.path, body, headers)
        self.send_response_only(status)
        for name, value in answer_headers:
            if name != "Connection":
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(answer)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay


def measure(delay_ms: int, workers: int) -> dict[str, str]:
    """Return one column of the table. The suspects are the first recipient's copies."""
    plain = {name: value for name, value in os.environ.items() if not name.upper().endswith("_PROXY")}
    plain = {name: value for name, value in plain.items() if not name.startswith("AWS_")}
    figures = {"Delay before each request, ms": f"{delay_ms}"}
    with (
        tempfile.TemporaryDirectory(prefix="coremark-scale-") as home,
        Services(Path(home), plain) as services,
    ):
        services.start_s3()
        coremark.keygen(key := Path(home) / "key")
        root = f"s3://{BUCKET}"
        names = [word for index in range(RECIPIENTS) for word in ("--recipient", recipient_name(index))]
        jobs = {
            "embed": [f"{root}/source", f"{root}/output", *names],
            "scan": [f"{root}/output/{recipient_name(0)}", "--results", f"{root}/results"],
        }
        with Proxy(services.settings["AWS_ENDPOINT_URL"], delay_ms / 1000) as proxy:
            threading.Thread(target=proxy.serve_forever, daemon=True).start()
            for index in range(FILES):
                proxy.forward("PUT", f"/{BUCKET}/source/{index}.tif", _page(index))
            environment = (
                plain | services.settings | {"AWS_ENDPOINT_URL": f"http://{HOST}:{proxy.server_port}"}
            )
            for job, arguments in jobs.items():
                proxy.requests.clear()
                shared = ["--key", key, "--catalog", f"{root}/catalog", "--workers", workers]
                cost = run(job, *arguments, *shared, environment=environment)
                figures[f"`{job}`: wall time, s"] = f"{cost.wall:.1f}"
                figures[f"`{job}`: requests a file"] = f"{proxy.requests.total() / FILES:.1f}"
            proxy.shutdown()
    return figures


def _page(seed: int) -> bytes:
    file = BytesIO()
    page = Image.fromarray(typeset(seed, dpi=DPI, bilevel=True)).convert("1")
    page.save(file, "TIFF", compression="group4", dpi=(DPI, DPI))
    return file.getvalue()
