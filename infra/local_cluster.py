"""Start a Dask scheduler, worker processes and an S3 server on this machine, all on 127.0.0.1.

    python infra/local_cluster.py --workers 2 --tls

It prints the settings that a job needs, and runs until Ctrl-C. The S3 server is moto, which keeps its
objects in memory: this is for trying a deployment out, not for an archive. It needs the `dev` dependencies.
"""

from __future__ import annotations

import argparse
import json
import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import psutil

HOST = "127.0.0.1"
BUCKET = "coremark"
START_SECONDS = 120.0  # generous: a loaded machine imports slowly


class Services:
    """Server processes that end together. Their logs are in `folder`; `settings` tells how to use them."""

    def __init__(self, folder: Path, environment: Mapping[str, str] | None = None) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.settings: dict[str, str] = {}
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._environment = dict(os.environ if environment is None else environment)

    def __enter__(self) -> Services:
        return self

    def __exit__(self, *exception: object) -> None:
        for name in reversed(self.processes):
            self.kill(name)

    def start_s3(self) -> None:
        """Start an S3 server with one empty bucket. Workers that start later can reach it."""
        self._start("s3", "moto.server", "--host", HOST, "--port", "0")
        endpoint = self._await("s3", r"Running on (http://\S+)")
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        direct.open(urllib.request.Request(f"{endpoint}/{BUCKET}", method="PUT")).close()
        self.settings |= {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ACCESS_KEY_ID": "local",
            "AWS_SECRET_ACCESS_KEY": "local",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def use_tls(self) -> None:
        """Make a throwaway authority and certificate, and require them of all that starts later."""
        import trustme

        authority, ca_file, pem_file = trustme.CA(), self.folder / "ca.pem", self.folder / "cluster.pem"
        authority.cert_pem.write_to_path(ca_file)
        pem_file.touch(0o600)
        authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(pem_file)
        comm = "DASK_DISTRIBUTED__COMM__"
        self.settings |= {f"{comm}REQUIRE_ENCRYPTION": "true", f"{comm}TLS__CA_FILE": str(ca_file)}
        self.settings |= {
            f"{comm}TLS__{role}__CERT": str(pem_file) for role in ("SCHEDULER", "WORKER", "CLIENT")
        }

    def start_scheduler(self) -> str:
        """Start a scheduler, and return its address."""
        protocol = "tls" if "DASK_DISTRIBUTED__COMM__TLS__CA_FILE" in self.settings else "tcp"
        listen = ["--protocol", protocol, "--host", HOST, "--port", "0", "--dashboard-address", f"{HOST}:0"]
        self._start("scheduler", "dask", "scheduler", *listen)
        self.settings["SCHEDULER"] = self._await("scheduler", r"Scheduler at:\s+(\S+)\n")
        return self.settings["SCHEDULER"]

    def start_workers(
        self, count: int, *options: str, environment: Mapping[str, str] | None = None
    ) -> list[str]:
        """Start so many `dask worker` commands with these options, and return their names once they join."""
        names = [f"worker-{len(self.processes) + index}" for index in range(count)]
        listen = ["--host", HOST, "--dashboard-address", f"{HOST}:0"]
        for name in names:
            command = ["dask", "worker", self.settings["SCHEDULER"], *listen, *options]
            self._start(name, *command, environment=environment)
        for name in names:
            self._await(name, r"Registered to:\s+(\S+)")
        return names

    def kill(self, name: str) -> None:
        """End one server, and the processes that it started, without warning."""
        process = self.processes[name]
        if process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                for each in [
                    psutil.Process(process.pid),
                    *psutil.Process(process.pid).children(recursive=True),
                ]:
                    with suppress(psutil.NoSuchProcess):
                        each.kill()
            process.wait()

    def _start(self, name: str, *module: str, environment: Mapping[str, str] | None = None) -> None:
        home = self.folder / name  # as on a host of its own, it shares no working or temporary folder
        home.mkdir(exist_ok=True)
        own = {"TMPDIR": str(home), "PYTHONSAFEPATH": "1"}
        variables = self._environment | own | self.settings | dict(environment or {})
        with (self.folder / f"{name}.log").open("wb") as log:
            self.processes[name] = subprocess.Popen(
                [sys.executable, "-m", *module],
                env=variables,
                cwd=home,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def _await(self, name: str, pattern: str) -> str:
        deadline = time.monotonic() + START_SECONDS
        while True:
            log = (self.folder / f"{name}.log").read_text(errors="replace")
            if found := re.search(pattern, log):
                return found[1]
            if self.processes[name].poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"The {name} process did not start:\n{log[-2000:]}")
            time.sleep(0.05)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--workers", type=int, default=2, help="worker processes (default: 2)")
    parser.add_argument("--threads", type=int, default=1, help="threads in each worker (default: 1)")
    parser.add_argument("--tls", action="store_true", help="encrypt the cluster's connections")
    parser.add_argument("--folder", type=Path, help="keep logs, certificates and settings.json here")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        tempfile.TemporaryDirectory(prefix="coremark-cluster-") as scratch,
        Services((options.folder or Path(scratch)).resolve()) as services,
    ):
        services.start_s3()
        if options.tls:
            services.use_tls()
        services.start_scheduler()
        services.start_workers(options.workers, "--nthreads", str(options.threads))
        (services.folder / "settings.json").write_text(json.dumps(services.settings, indent=2))
        for name, value in services.settings.items():
            print(f"export {name}={shlex.quote(value)}")
        print(
            f'# Ready. Use --scheduler "$SCHEDULER" and s3://{BUCKET}/. Logs: {services.folder}', flush=True
        )
        services.processes["scheduler"].wait()


if __name__ == "__main__":
    main()
