"""Rehearse a deployment on this machine, against the real programs.

    python -m infra.rehearsal apart
    sudo unshare --net .venv/bin/python -m infra.rehearsal slurm
    sudo unshare --net .venv/bin/python -m infra.rehearsal kubernetes --definitions FOLDER

`apart` starts a scheduler and two workers one by one, with TLS and only an S3 server in common, and kills
one worker. `slurm` starts a Slurm of one node, and runs infra/slurm.py on it past its workers' lifetime. Both
compare the copies with those of a calm run. `kubernetes` has an API server check infra/daskcluster.yaml
against the operator's definitions, which are in the folder `crds` of the package dask-kubernetes. It starts
no pod.

`slurm` needs slurmctld, slurmd, sbatch and munged, and `kubernetes` needs etcd, kube-apiserver and kubectl.
Slurm listens on every interface, so these two run only in a network namespace that has only loopback.
"""

from __future__ import annotations

import argparse
import hashlib
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import trustme
from PIL import Image

import coremark
from coremark_core.simulation import typeset
from coremark_pipelines.storage.listing import Tree
from coremark_pipelines.storage.location import Location
from infra.local_cluster import BUCKET, HOST, Services

RECIPIENTS = ["ann", "bob"]
_SLURM_CONF = """\
ClusterName=rehearsal
SlurmctldHost={host}({address})
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
JobCompType=jobcomp/filetxt
JobCompLoc={folder}/ended-jobs
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SlurmdParameters=config_overrides
NodeName={host} NodeAddr={address} CPUs=2 RealMemory=8000
PartitionName=batch Nodes={host} Default=YES
"""


def apart(home: Path, calm: dict[str, str]) -> str:
    """Run the job on workers that share nothing but S3, and kill one of them."""
    with Services(home / "services") as services:
        services.start_s3()
        services.use_tls()
        scheduler = services.start_scheduler()
        doomed, _ = services.start_workers(2, "--nthreads", "1")
        os.environ.update(services.settings)
        source, output, catalog = (
            Location.parse(f"s3://{BUCKET}/{name}") for name in ("in", "out", "catalog")
        )
        for file in (home / "archive").iterdir():
            (source / file.name).write(file.read_bytes())
        places = [source, output, "--catalog", catalog, "--key", home / "key", "--recipients", home / "names"]
        command = [sys.executable, "-m", "coremark", "embed", *map(str, places), "--scheduler", scheduler]
        with subprocess.Popen(command) as job:
            while job.poll() is None and len((output / RECIPIENTS[0]).names()) < len(calm) / 20:
                time.sleep(0.2)
            services.kill(doomed)
            written = len(_digests(output))
        _require(written < len(calm), "the job ended before the kill: give more --files")
        _require(job.returncode == 0 and _digests(output) == calm, "the copies differ from a calm run's")
        _require(not coremark.check(str(catalog), copies=str(output)).problems, "`check` found problems")
    return f"One of two workers on {scheduler} was killed after {written} copies."


def slurm(home: Path, calm: dict[str, str], minutes: float) -> str:
    """Run the job through infra/slurm.py, in Slurm jobs of two workers that are too short for it."""
    script = [sys.executable, Path(__file__).with_name("slurm.py"), "archive", "copies"]
    places = ["--key", "key", "--catalog", "catalog", "--recipients", "names"]
    sizes = ["--interface", "lo", "--jobs", "1", "--cores", "2", "--minutes", str(minutes)]
    with _one_node_slurm(home / "slurm"):
        status = subprocess.run([*script, *places, *sizes], cwd=home).returncode
    ended = (home / "slurm/ended-jobs").read_text().count("JobState=COMPLETED")
    _require(status == 0 and _digests(Location.parse(home / "copies")) == calm, "the copies differ")
    _require(ended > 0, "the job ended within one worker's lifetime: give more --files")
    return f"Slurm jobs whose workers reached their lifetime and were replaced: {ended}."


@contextmanager
def _one_node_slurm(folder: Path) -> Iterator[None]:
    (folder / "spool").mkdir(parents=True)
    settings = _SLURM_CONF.format(host=socket.gethostname().partition(".")[0], address=HOST, folder=folder)
    (folder / "slurm.conf").write_text(settings)
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(secrets.token_bytes(128))
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    munged = ["munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files]
    with _daemons(folder, munged, ["slurmctld", "-D"], ["slurmd", "-D"]):
        yield


def kubernetes(home: Path, definitions: Path) -> str:
    """Create the manifest's objects on an API server that refuses any field which it does not know."""
    token, pem, manifest = (
        secrets.token_hex(16),
        home / "server.pem",
        Path(__file__).with_name("daskcluster.yaml"),
    )
    (home / "tokens").write_text(f"{token},admin,admin,system:masters\n")
    authority = trustme.CA(key_type=trustme.KeyType.RSA)
    authority.cert_pem.write_to_path(home / "ca.pem")
    authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(pem)
    keys = ("tls-cert", "tls-private-key", "service-account-key", "service-account-signing-key")
    server = [
        "kube-apiserver",
        *(f"--{name}-file={pem}" for name in keys),
        *(f"--{name}-address={HOST}" for name in ("bind", "advertise")),
        f"--etcd-servers=http://{HOST}:2379",
        f"--token-auth-file={home}/tokens",
        f"--service-account-issuer=https://{HOST}",
        "--endpoint-reconciler-type=none",
    ]
    login = [f"--server=https://{HOST}:6443", f"--token={token}", f"--certificate-authority={home}/ca.pem"]

    def kubectl(*arguments: object) -> bool:
        command = [
            "kubectl",
            f"--kubeconfig={os.devnull}",
            f"--cache-dir={home}/cache",
            *login,
            *map(str, arguments),
        ]
        return subprocess.run(command).returncode == 0

    with _daemons(home, ["etcd", f"--data-dir={home}/etcd"], server):
        _require(any(time.sleep(2) or kubectl("get", "namespace", "default") for _ in range(60)), "no server")
        _require(kubectl("create", "--filename", definitions), "the definitions were refused")
        kubectl("wait", "--for=condition=Established", "--filename", definitions)
        (home / "misspelt.yaml").write_text(manifest.read_text().replace("replicas:", "replicsa:"))
        misspelt = kubectl(
            "create", "--validate=strict", "--dry-run=server", "--filename", home / "misspelt.yaml"
        )
        _require(not misspelt, "the server accepted a field that was misspelt on purpose")
        _require(kubectl("create", "--validate=strict", "--filename", manifest), "the manifest was refused")
    return "The API server accepted the manifest, and refused a misspelt one."


@contextmanager
def _daemons(folder: Path, *commands: list[str]) -> Iterator[None]:
    with ExitStack() as running:
        for command in commands:
            log = running.enter_context((folder / f"{command[0]}.log").open("wb"))
            running.callback(
                running.enter_context(subprocess.Popen(command, stdout=log, stderr=log)).terminate
            )
            time.sleep(1)
        yield


def _calm_run(home: Path, files: int) -> dict[str, str]:
    """Make a key and an archive, mark it undisturbed, and return the digests of the copies."""
    (home / "archive").mkdir()
    for index in range(files):
        page = Image.fromarray(typeset(index, inches=(4, 2), dpi=300, points=11, bilevel=True, margin=0.04))
        page.convert("1").save(home / f"archive/{index}.tif", compression="group4", dpi=(300, 300))
    (home / "names").write_text("\n".join(RECIPIENTS))
    coremark.keygen(home / "key")
    places = {"key": home / "key", "catalog": home / "calm-catalog", "recipients_file": home / "names"}
    coremark.embed(home / "archive", home / "calm", execution=coremark.Execution(workers=1), **places)
    return _digests(Location.parse(home / "calm"))


def _digests(output: Location) -> dict[str, str]:
    copies = (entry.name for entry in Tree(output) if not entry.name.startswith("."))
    return {name: hashlib.sha256((output / name).read()).hexdigest() for name in copies}


def _require(condition: bool, otherwise: str) -> None:
    if not condition:
        sys.exit(f"FAILED: {otherwise}.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("deployment", choices=["apart", "slurm", "kubernetes"])
    parser.add_argument("--definitions", type=Path, help="the operator's custom resource definitions")
    parser.add_argument("--files", type=int, default=1000, help="pages in the archive (default: 1000)")
    parser.add_argument("--minutes", type=float, default=0.2, help="a Slurm job's time limit (default: 0.2)")
    parser.add_argument("--folder", type=Path, help="a new folder in which to keep the files and logs")
    given = parser.parse_args()
    if given.deployment != "apart":
        _require([name for _, name in socket.if_nameindex()] == ["lo"], "start this with `unshare --net`")
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
        # Slurm asks for addresses with AI_ADDRCONFIG, which finds none while 127.0.0.1 is the only one.
        subprocess.run(["ip", "address", "replace", "127.0.0.2/8", "dev", "lo"], check=True)
    with tempfile.TemporaryDirectory(prefix="coremark-rehearsal-") as scratch:
        home = (given.folder or Path(scratch)).resolve()
        home.mkdir(parents=True, exist_ok=True)
        if given.deployment == "kubernetes":
            print(kubernetes(home, given.definitions))
        else:
            calm = _calm_run(home, given.files)
            outcome = apart(home, calm) if given.deployment == "apart" else slurm(home, calm, given.minutes)
            print(f"{outcome} All {len(calm)} copies are those of a calm run.")


if __name__ == "__main__":
    main()
