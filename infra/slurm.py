"""Mark an archive on a Slurm cluster. Needs `pip install dask-jobqueue`.

    python infra/slurm.py SOURCE OUTPUT --key KEYFILE --catalog CATALOG --recipients FILE --queue batch

Run it on a node that may submit jobs. Every node needs this Python environment and the locations, and
the folder that it is started in: dask-jobqueue hands the workers their throwaway TLS keys there.
"""

from __future__ import annotations

import argparse
import getpass
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from dask_jobqueue import SLURMCluster
from distributed import Client

import coremark

GIGABYTES_A_CORE = 3
LIFETIME_SHARE, STAGGER_SHARE = 0.9, 0.04  # of the time limit: workers leave before it, and not all at once
POLL_SHARE = 0.005  # of the time limit, between two questions to Slurm
WORKER_SETTINGS = [
    # A shard holds nothing that Dask could spill, so a worker that paused for memory would never go on.
    *(f"DASK_DISTRIBUTED__WORKER__MEMORY__{name}=False" for name in ("TARGET", "SPILL", "PAUSE")),
    "PYTHONSAFEPATH=1",  # or a worker would import from the folder that the job was submitted in
]


def slurm_cluster(queue: str | None, interface: str | None, cores: int, seconds: float) -> SLURMCluster:
    """Return a cluster with no workers yet. Each of its Slurm jobs has so many cores for so many seconds."""
    lifetime, stagger = LIFETIME_SHARE * seconds, STAGGER_SHARE * seconds
    return SLURMCluster(
        queue=queue,
        cores=cores,
        processes=cores,  # a page is marked on one thread
        memory=f"{cores * GIGABYTES_A_CORE}GB",
        walltime=f"0:{seconds:.0f}",
        worker_extra_args=[
            "--lifetime",
            f"{lifetime:.0f}s",
            "--lifetime-stagger",
            f"{stagger:.0f}s",
            "--no-dashboard",
        ],
        job_script_prologue=[f"export {setting}" for setting in WORKER_SETTINGS],
        security=True,  # the key is sent to other hosts only over TLS
        shared_temp_directory=".",
        interface=interface,
        scheduler_options={"dashboard_address": "127.0.0.1:0"},  # it has no login
    )


@contextmanager
def keeping_jobs(cluster: SLURMCluster, jobs: int, poll_seconds: float) -> Iterator[None]:
    """Keep so many Slurm jobs queued or running.

    `cluster.adapt` cannot: dask-jobqueue never learns that a job with several processes has ended.
    """
    stop = threading.Event()

    def replace_ended() -> None:
        while not stop.wait(poll_seconds):
            submitted = {name: job.job_id for name, job in list(cluster.workers.items()) if job.job_id}
            ask = ["squeue", "--noheader", "--format=%A", f"--user={getpass.getuser()}"]
            answer = subprocess.run(ask, capture_output=True, text=True)
            ended = [name for name, job in submitted.items() if job not in answer.stdout.split()]
            if ended and not answer.returncode:
                cluster.sync(cluster.scale_down, ended)
                cluster.scale(jobs=jobs)

    cluster.scale(jobs=jobs)
    (keeper := threading.Thread(target=replace_ended, daemon=True)).start()
    try:
        yield
    finally:
        stop.set()
        keeper.join()


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("source")
    parser.add_argument("output")
    for name in ("--key", "--catalog", "--recipients"):
        parser.add_argument(name, required=True)
    parser.add_argument("--queue", help="the Slurm partition")
    parser.add_argument("--interface", help="the network between the nodes, such as ib0")
    parser.add_argument("--jobs", type=int, default=4, help="Slurm jobs at a time (default: 4)")
    parser.add_argument("--cores", type=int, default=8, help="workers in each Slurm job (default: 8)")
    parser.add_argument("--minutes", type=float, default=240, help="each job's time limit (default: 240)")
    given = parser.parse_args(arguments)

    seconds = 60 * given.minutes
    with (
        slurm_cluster(given.queue, given.interface, given.cores, seconds) as cluster,
        Client(cluster) as client,
        keeping_jobs(cluster, given.jobs, max(POLL_SHARE * seconds, 1)),
    ):
        client.wait_for_workers(1)
        summary = coremark.embed(
            given.source,
            given.output,
            key=given.key,
            catalog=given.catalog,
            recipients_file=given.recipients,
            client=client,
        )
    print(f"{summary.copies_written} copies written, {summary.copies_up_to_date} up to date")
    for kind in ("failed", "unmarked", "skipped"):
        for source, reason in getattr(summary, kind).examples.items():
            print(f"{kind}: {source}: {reason}")
    return summary.exit_code


if __name__ == "__main__":
    sys.exit(main())
