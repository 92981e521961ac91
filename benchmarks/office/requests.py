"""Ask an `Issuer` for copies: on disk, on a distant S3, and until the catalog has very many."""

from __future__ import annotations

import io
import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow.dataset
from PIL import Image

import coremark
from benchmarks.report import markdown
from benchmarks.scale.remote import Proxy
from coremark.demo import sample_pdf
from coremark_core.simulation import typeset
from coremark_pipelines.storage.location import Location
from infra.local_cluster import BUCKET, HOST, Services

PAGES, DELAY_SECONDS = 20, 0.04
NOTES = 100  # documents, among which the many copies are spread
HERE = coremark.Execution(workers=0)


def latency_table(readers: int) -> str:
    """Return the times of requests for a PDF, each for a reader who is new to the catalog."""
    with tempfile.TemporaryDirectory(prefix="coremark-requests-") as home:
        coremark.keygen(key := Path(home) / "key")
        rows = [["Disk", *_latencies(key, home, readers)]]
        with _distant_bucket(Path(home)) as bucket:
            rows.append([f"S3, {DELAY_SECONDS * 1000:g} ms away", *_latencies(key, bucket, readers)])
    further = ["Further reader: median, s", "99th percentile, s"]
    return markdown(["Archive and catalog", "First request, s", "After `analyze --key`, s", *further], rows)


def growth_table(copies: int) -> str:
    """Return what requests, opening the catalog and a scan cost as one issuer fills it."""
    rows = []
    with tempfile.TemporaryDirectory(prefix="coremark-requests-") as folder:
        home, notes = Path(folder), [_note(seed) for seed in range(NOTES)]
        coremark.keygen(home / "key")
        places = {"key": home / "key", "catalog": home / "catalog"}
        seconds: list[float] = []
        with coremark.Issuer(**places) as issuer:
            for number in range(1, copies + 1):
                ask = partial(
                    issuer.issue,
                    notes[number % NOTES],
                    _reader(number // NOTES),
                    name=f"{number % NOTES}.tif",
                )
                seconds.append(_timed(ask))
                if number in (copies // 100, copies // 10, copies):
                    (home / "leak.tif").write_bytes((copy := ask()).content)
                    opening = _timed(lambda: coremark.Issuer(**places).close())
                    results = home / f"results-{number}"
                    scan = _timed(
                        partial(coremark.scan, home / "leak.tif", results=results, execution=HERE, **places)
                    )
                    assert _named(results) == {copy.recipient}
                    files = sum(1 for _ in (home / "catalog").rglob("*.parquet"))
                    times = [*np.percentile(seconds[-1000:], [50, 99]), opening, scan]
                    rows.append([f"{number:,}", f"{files:,}", *(f"{each:.3f}" for each in times)])
    header = [
        "Copies",
        "Parquet files",
        "Request: median, s",
        "99th percentile, s",
        "Opening, s",
        "Scan of one, s",
    ]
    return markdown(header, rows, labels=0)


def _latencies(key: Path, root: str, readers: int) -> list[str]:
    archive, places = f"{root}/archive", {"key": key, "catalog": f"{root}/catalog"}
    for seed, (name, pages) in enumerate({"warm.pdf": 1, "new.pdf": PAGES, "analysed.pdf": PAGES}.items()):
        (Location.parse(archive) / name).write(sample_pdf(seed, name, pages))
    coremark.analyze(f"{archive}/analysed.pdf", execution=HERE, **places)
    with coremark.Issuer(archive=archive, **places) as issuer:
        issuer.issue("warm.pdf", _reader(0))  # which loads the kernels
        firsts = [_timed(partial(issuer.issue, name, _reader(0))) for name in ("new.pdf", "analysed.pdf")]
        further = [_timed(partial(issuer.issue, "new.pdf", _reader(number + 1))) for number in range(readers)]
    return [f"{each:.2f}" for each in (*firsts, *np.percentile(further, [50, 99]))]


@contextmanager
def _distant_bucket(home: Path) -> Iterator[str]:
    """Yield the URL of a bucket on a server of our own, whose answers are delayed."""
    plain = {name: value for name, value in os.environ.items() if not name.upper().endswith("_PROXY")}
    plain = {name: value for name, value in plain.items() if not name.startswith("AWS_")}
    with Services(home, plain) as services:
        services.start_s3()
        with Proxy(services.settings["AWS_ENDPOINT_URL"], DELAY_SECONDS) as proxy:
            threading.Thread(target=proxy.serve_forever, daemon=True).start()
            endpoint = {"AWS_ENDPOINT_URL": f"http://{HOST}:{proxy.server_port}"}
            with patch.dict(os.environ, plain | services.settings | endpoint, clear=True):
                yield f"s3://{BUCKET}"
            proxy.shutdown()


def _named(results: Path) -> set[str]:
    return set(pyarrow.dataset.dataset(results / "findings").to_table(["recipient"])["recipient"].to_pylist())


def _reader(number: int) -> str:
    return f"Reader {number} <reader{number}@example.org>"


def _note(seed: int) -> bytes:
    file, pixels = (
        io.BytesIO(),
        typeset(seed, inches=(2.6, 1.3), dpi=300, points=11, margin=0.04, bilevel=True),
    )
    Image.fromarray(pixels).convert("1").save(file, "TIFF", compression="group4", dpi=(300, 300))
    return file.getvalue()


def _timed(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start
