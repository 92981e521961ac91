"""Mark an archive on a Slurm cluster. Needs `pip install dask-jobqueue`.

    python infra/slurm.py SOURCE OUTPUT --key KEYFILE --catalog CATALOG --recipients FILE --queue batch

Run it on a node that may submit jobs. Every node needs this Python environment and the locations, and
the folder that it is started in: dask-jobqueue hands the workers their throwaway TLS keys there.
"""

from __future__ import annotations

import argparse
import sys

from dask_jobqueue import SLURMCluster
from distributed import Client

import coremark

CORES = 8  # a Slurm job
GIGABYTES_A_CORE = 3
# A shard holds nothing that Dask could spill, so a worker that paused for memory would never go on.
WORKER_SETTINGS = [f"DASK_DISTRIBUTED__WORKER__MEMORY__{name}=False" for name in ("TARGET", "SPILL", "PAUSE")]


def slurm_cluster(queue: str | None, interface: str | None) -> SLURMCluster:
    """Return a cluster with no workers yet."""
    return SLURMCluster(
        queue=queue,
        cores=CORES,
        processes=CORES,  # a page is marked on one thread
        memory=f"{CORES * GIGABYTES_A_CORE}GB",
        walltime="04:00:00",
        # Workers leave before Slurm kills them, and not all at once.
        worker_extra_args=["--lifetime", "220m", "--lifetime-stagger", "10m"],
        job_script_prologue=[f"export {setting}" for setting in WORKER_SETTINGS],
        security=True,  # the key is sent to other hosts only over TLS
        shared_temp_directory=".",
        interface=interface,
        scheduler_options={"dashboard_address": "127.0.0.1:0"},  # it has no login
    )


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
    parser.add_argument("--jobs", type=int, default=4, help=f"Slurm jobs of {CORES} workers (default: 4)")
    given = parser.parse_args(arguments)

    with slurm_cluster(given.queue, given.interface) as cluster, Client(cluster) as client:
        cluster.adapt(minimum_jobs=given.jobs, maximum_jobs=given.jobs)  # replaces the jobs that end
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
