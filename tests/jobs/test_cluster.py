"""Jobs on an outside scheduler and on S3, as started by infra/local_cluster.py. All is on 127.0.0.1."""

import json
import os
import re
import signal
import subprocess
import sys
import urllib.parse
import urllib.request
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import faults
import pyarrow.parquet
import pytest
import s3fs
from archives import WORD, command, digests, finish, page, plain_environment, started, tiff, wait_for
from flaky import flaky_proxy

from infra import local_cluster

PAGE_KEYS = 20  # in one page of the S3 server's listings
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@dataclass(frozen=True)
class Cluster:
    folder: Path  # with the logs, and the trail of `faults`
    settings: dict[str, str]

    def run(self, *arguments, **changes):
        return command(
            *arguments, "--scheduler", self.settings["SCHEDULER"], environment=self.settings | changes
        )

    def request(self, method, path, data=b""):
        url = f"{self.settings['AWS_ENDPOINT_URL']}/{path}"
        DIRECT.open(urllib.request.Request(url, data, {"Content-Type": "text/plain"}, method=method)).close()

    @property
    def s3(self):
        place = {"endpoint_url": self.settings["AWS_ENDPOINT_URL"], "config_kwargs": {"proxies": {}}}
        return s3fs.S3FileSystem(key="local", secret="local", use_listings_cache=False, **place)

    def download(self, prefix, folder):
        for path in self.s3.find(prefix):
            file = folder / path.removeprefix(f"{prefix}/")
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(self.s3.cat_file(path))

    def marked_by_each_worker(self):
        counts = Counter((self.folder / "marked").read_text().split())
        (self.folder / "marked").unlink()
        return list(counts.values())


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """TLS, two worker processes of two threads each, and an S3 server."""
    folder = tmp_path_factory.mktemp("cluster")
    script = [sys.executable, local_cluster.__file__, "--tls", "--threads", "2", "--folder", folder]
    environment = (
        plain_environment() | faults.environment(folder) | {"MOTO_S3_DEFAULT_MAX_KEYS": str(PAGE_KEYS)}
    )
    with subprocess.Popen(script, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert any(line.startswith("# Ready") for line in process.stdout)
            yield Cluster(folder, json.loads((folder / "settings.json").read_text()))
        finally:
            process.terminate()


def on_s3(owner, root, source=None):
    places = [
        f"s3://{source or root + '/source'}",
        f"s3://{root}/output",
        "--catalog",
        f"s3://{root}/catalog",
    ]
    return ["embed", *places, "--key", owner.key, "--recipient", "ann"]


def test_s3_with_an_outside_scheduler_gives_the_copies_of_a_local_job_and_traces_them(owner, cluster):
    cluster.request("PUT", "large")
    source, root = "large/run [1]*", "coremark/run [1]*"
    arguments = on_s3(owner, root, source)
    names = ["z/a[1].tif", "z/a1.tif", "z/*?.tif", "z/名 é+%20#.tif"]
    for index, name in enumerate(names):
        owner.add(name, tiff(page(index)))
    owner.add("z/long.tif", tiff(*(page(index, WORD) for index in range(13))))
    for name in digests(owner.source):
        cluster.s3.pipe_file(f"{source}/{name}", (owner.source / name).read_bytes())
    # Empty folders, as a console makes them, put the documents on the listing's second page.
    for name in ("note.txt", *(f"folder-{index}/" for index in range(PAGE_KEYS))):
        cluster.request("PUT", f"{urllib.parse.quote(source)}/{name}")
    assert command(*owner.arguments("--workers", 1))[0] == 0

    status, printed = cluster.run(*arguments)
    assert status == 0, printed
    assert "Wrote 5 copies" in printed and "Skipped 1 file" in printed
    cluster.download(f"{root}/output", owner.home / "from-s3")
    assert digests(owner.home / "from-s3") == digests(owner.output)

    cluster.s3.rm_file(f"{root}/output/ann/{names[0]}")
    assert "Wrote 1 copy of 1 document" in cluster.run(*arguments)[1]

    for name in names[:3]:
        cluster.s3.pipe_file(f"{source}/{name}", (owner.output / "ann" / name).read_bytes())
    cluster.s3.rm_file(f"{source}/z/long.tif")
    places = ["--catalog", f"s3://{root}/catalog", "--results", f"s3://{root}/results"]
    status, printed = cluster.run("scan", f"s3://{source}", "--key", owner.key, *places)
    assert status == 0, printed
    cluster.download(f"{root}/results/findings", owner.home / "findings")
    findings = pyarrow.parquet.read_table(owner.home / "findings").to_pylist()
    assert Counter(row["status"] for row in findings) == {"skipped": 1, "traced": 3, "recognized": 1}
    traced = {(row["path"], row["source"], row["recipient"]) for row in findings if row["status"] == "traced"}
    assert traced == {(name, name, "ann") for name in names[:3]}


def test_s3_errors_and_dropped_connections_that_pass_change_nothing(owner, cluster):
    owner.add_notes(1)
    owner.embed()
    cluster.s3.pipe_file("coremark/flaky/source/00.tif", (owner.source / "00.tif").read_bytes())
    with flaky_proxy(cluster.settings["AWS_ENDPOINT_URL"]) as proxy:
        settings = {name: value for name, value in cluster.settings.items() if name.startswith("AWS_")}
        impatient = {"FSSPEC_S3": json.dumps({"config_kwargs": {"read_timeout": proxy.STALL_SECONDS / 2}})}
        environment = settings | impatient | {"AWS_ENDPOINT_URL": proxy.url}
        status, printed = command(*on_s3(owner, "coremark/flaky"), environment=environment)
    assert status == 0, printed
    assert not proxy.faults_left
    cluster.download("coremark/flaky/output", owner.home / "from-s3")
    assert digests(owner.home / "from-s3") == digests(owner.output)


def test_wrong_credentials_give_one_message(owner, cluster):
    cluster.request("POST", "moto-api/reset-auth", b"0")  # from now on it checks, and knows no such user
    try:
        status, printed = cluster.run(*on_s3(owner, "coremark/denied"))
    finally:
        cluster.request("POST", "moto-api/reset-auth", b"inf")
    assert status == 2
    assert len(printed.splitlines()) == 1
    assert "Check the credentials" in printed


def test_one_document_for_5000_recipients_and_one_of_1000_pages_use_every_worker(owner, cluster):
    (cluster.folder / "marked").unlink(missing_ok=True)
    one = owner.add("one.tif", tiff(page(0, WORD)))
    (owner.home / "names").write_text("\n".join(f"reader {index}" for index in range(4999)))
    assert cluster.run(*owner.arguments("--recipients", owner.home / "names"))[0] == 0
    assert len(digests(owner.output)) == len(owner.rows()) == 5000
    counts = cluster.marked_by_each_worker()
    assert len(counts) == 2 and sum(counts) == 5000 and min(counts) > 500

    one.unlink()
    owner.add("long.tif", tiff(*[page(1, WORD)] * 1000))
    assert cluster.run(*owner.arguments())[0] == 0
    assert [row["page"] for row in owner.rows() if row["source"] == "long.tif"] == list(range(1, 1001))
    counts = cluster.marked_by_each_worker()
    assert len(counts) == 2 and sum(counts) == 1000 and min(counts) > 100
    assert all(len(os.listdir(owner.catalog / table)) == 1 for table in ("copies", "pages", "characters"))


def test_a_killed_threaded_worker_costs_nothing_and_the_key_shows_nowhere(owner, cluster):
    owner.add_notes(4)
    owner.add("gate.tif", tiff(page(4)))
    calm, gate = owner.twin(), cluster.folder / "gate.tif"
    calm.embed()
    arguments = owner.arguments("--scheduler", cluster.settings["SCHEDULER"])
    with started(*arguments, environment=cluster.settings | {"COREMARK_DEBUG": "1"}) as job:
        wait_for(gate.exists)
        shown = web_pages(cluster)
        os.kill(int(gate.read_text()), signal.SIGKILL)
        gate.with_suffix(".open").touch()
        status, printed = finish(job)
    assert status == 0, printed
    assert "Dashboard: http://127.0.0.1" in printed
    assert owner.state() == calm.state()

    shown += [printed.encode(), *(log.read_bytes() for log in cluster.folder.glob("*.log"))]
    shown += [file.read_bytes() for file in owner.catalog.rglob("*") if file.is_file()]
    shown += [
        repr(owner.rows(table.name)).encode()
        for table in owner.catalog.iterdir()
        if any(table.glob("*.parquet"))
    ]
    secret = bytes.fromhex(owner.key.read_text().split(":")[1])
    for form in (secret[:12], secret[:12].hex().encode(), repr(secret[:12])[2:-1].encode()):
        assert not any(form in content for content in shown)


def web_pages(cluster):
    """Return what the scheduler shows anyone of its running tasks and their call stacks."""
    port = re.search(r"dashboard at:\s+\S*:(\d+)", (cluster.folder / "scheduler.log").read_text())[1]

    def fetch(path):
        with DIRECT.open(f"http://127.0.0.1:{port}/info/{path}") as response:
            return response.read()

    pages = [fetch("main/workers.html"), fetch("main/logs.html"), fetch("main/exceptions.html")]
    for worker in set(re.findall(rb'href="\.\./(worker/[^"]+)"', pages[0])):
        pages += [fetch(worker.decode()), fetch(worker.decode().replace("worker/", "call-stacks/"))]
    assert any(b"_wait_at_gate" in each for each in pages)
    return pages


def test_a_killed_driver_leaves_no_shard_to_write_behind_the_next_job(owner, cluster):
    owner.add("orphan gate.tif", tiff(page(0)))
    gate = cluster.folder / "orphan gate.tif"
    arguments = owner.arguments("--scheduler", cluster.settings["SCHEDULER"])
    with started(*arguments, environment=cluster.settings) as job:
        wait_for(gate.exists)
        job.kill()
    assert owner.embed().copies_written == 1
    finished = digests(owner.catalog)
    gate.with_suffix(".open").touch()
    other = owner.twin()
    assert cluster.run(*other.arguments())[0] == 0  # by when the orphan would long have written
    assert digests(owner.catalog) == finished


def test_a_killed_job_does_not_block_the_next_on_s3(owner, cluster):
    cluster.s3.pipe_file("coremark/killed/source/s3 gate.tif", tiff(page(0)))
    arguments, gate = on_s3(owner, "coremark/killed"), cluster.folder / "s3 gate.tif"
    with started(*arguments, "--scheduler", cluster.settings["SCHEDULER"], environment=cluster.settings):
        wait_for(gate.exists)
    gate.with_suffix(".open").touch()
    assert cluster.s3.find("coremark/killed/catalog")
    status, printed = cluster.run(*arguments)
    assert status == 0 and "Wrote 1 copy" in printed, printed


def test_a_lost_scheduler_and_a_worker_of_another_version_stop_the_job(owner, tmp_path):
    owner.add("gate.tif", tiff(page(0)))
    older = tmp_path / "older" / "coremark-0.0.1.dist-info"
    older.mkdir(parents=True)
    (older / "METADATA").write_text("Name: coremark\nVersion: 0.0.1\n")
    with local_cluster.Services(tmp_path / "cluster", plain_environment()) as services:
        arguments = owner.arguments("--scheduler", services.start_scheduler())
        plain = ("--no-nanny", "--nthreads", "1")
        services.start_workers(1, *plain, environment={"PYTHONPATH": str(older.parent)})
        status, printed = command(*arguments)
        assert status == 2
        assert "another version of CoreMark (0.0.1;" in printed

        services.kill("worker-1")
        services.start_workers(1, *plain, environment=faults.environment(tmp_path))
        with started(*arguments) as job:
            wait_for((tmp_path / "gate.tif").exists)
            services.kill("scheduler")
            status, printed = finish(job)
    assert status == 2
    assert "connection to the scheduler was lost" in printed
    assert owner.embed().copies_written == 1
