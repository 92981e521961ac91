"""What can be checked of the deployment files without Docker, Kubernetes or Slurm."""

from __future__ import annotations

import re
import shlex
import subprocess
import sys
from pathlib import Path

import dask.config
import psutil
import pytest
import typer
import yaml
from distributed.cli import dask_scheduler, dask_worker

from coremark.cli import app
from infra import slurm

ROOT = Path(__file__).parents[2]
DOCKERFILE = (ROOT / "infra/Dockerfile").read_text()
COMPOSE = yaml.safe_load((ROOT / "infra/compose.yaml").read_text())
SETTINGS, CLUSTER, JOB = yaml.safe_load((ROOT / "infra/daskcluster.yaml").read_text())["items"]
PODS = [
    CLUSTER["spec"]["scheduler"]["spec"],
    CLUSTER["spec"]["worker"]["spec"],
    JOB["spec"]["template"]["spec"],
]


def parsed(command: list[str]) -> dict:
    """Return a command's options, as its own parser reads them. Nothing is run."""
    parser = {
        "scheduler": dask_scheduler.main,
        "worker": dask_worker.main,
        "embed": typer.main.get_command(app).commands["embed"],
    }[command[1]]
    options = parser.make_context(command[1], command[2:]).params
    assert not options.get("preload_argv"), "Dask passes on what it does not know"
    return options


def test_the_image_is_built_from_the_lock_file_and_is_not_root():
    copied = {name for line in re.findall(r"^COPY ([^-].*) \S+$", DOCKERFILE, re.M) for name in line.split()}
    allowed = re.findall(r"^!(.*)", (ROOT / "infra/Dockerfile.dockerignore").read_text(), re.M)
    assert copied == set(allowed)
    assert all((ROOT / name).exists() for name in copied)
    assert DOCKERFILE.count("uv sync") == DOCKERFILE.count("uv sync --locked") > 0
    assert int(re.findall(r"^USER (.*)", DOCKERFILE.rpartition("FROM ")[2], re.M)[-1]) > 0


@pytest.mark.parametrize("name", ["Dockerfile", "compose.yaml", "daskcluster.yaml"])
def test_every_dask_setting_exists(name):
    variables = re.findall(r"DASK_(DISTRIBUTED\w+)", (ROOT / "infra" / name).read_text())
    assert variables
    for variable in variables:
        dask.config.get(variable.lower().replace("__", "."))  # raises KeyError


def test_compose_follows_its_schema():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    subprocess.run([*check, ROOT / "infra/compose.yaml"], check=True)


def test_compose_workers_reach_the_scheduler_and_only_the_job_holds_the_key():
    services = COMPOSE["services"]
    scheduler, worker = (parsed(services[name]["command"]) for name in ("scheduler", "worker"))
    assert worker["scheduler"] == f"{scheduler['protocol']}://scheduler:{scheduler['port']}"
    assert scheduler["protocol"] == "tls"
    assert [name for name, service in services.items() if "secrets" in service] == ["job"]
    assert all(port.startswith("127.0.0.1:") for each in services.values() for port in each.get("ports", []))


def test_kubernetes_workers_and_job_reach_the_scheduler():
    scheduler, worker, job = (parsed(pod["containers"][0]["args"]) for pod in PODS)
    name, service = CLUSTER["metadata"]["name"], CLUSTER["spec"]["scheduler"]["service"]
    assert worker["scheduler"] == job["scheduler"] == f"tls://{name}-scheduler:{scheduler['port']}"
    assert service["selector"]["dask.org/cluster-name"] == name
    ports = {port["name"]: port["containerPort"] for port in PODS[0]["containers"][0]["ports"]}
    assert {port["targetPort"]: port["port"] for port in service["ports"]} == ports
    assert ports["tcp-comm"] == int(scheduler["port"])


@pytest.mark.parametrize("pod", PODS, ids=["scheduler", "worker", "job"])
def test_a_pod_is_not_root_and_has_its_certificates(pod):
    (container,) = pod["containers"]
    assert f"USER {pod['securityContext']['runAsUser']}\n" in DOCKERFILE
    assert {"configMapRef": SETTINGS["metadata"]} in container["envFrom"]
    mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    assert set(mounts) == {volume["name"] for volume in pod["volumes"]}
    assert {str(Path(file).parent) for file in SETTINGS["data"].values() if "/" in file} == {mounts["tls"]}


def test_a_slurm_job_starts_single_threaded_workers_over_tls(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    interfaces = psutil.net_if_addrs().items()
    loopback = next(
        name for name, addresses in interfaces if any(a.address == "127.0.0.1" for a in addresses)
    )
    with slurm.slurm_cluster("batch", loopback, 8, 3600) as cluster:
        script = cluster.job_script()
    words = shlex.split(script.strip().splitlines()[-1])
    assert "#SBATCH -p batch" in script
    assert words[3].startswith("tls://127.0.0.1:")
    assert words[words.index("--nthreads") + 1] == "1"
    assert words[words.index("--nworkers") + 1] == "8"
    assert "export PYTHONSAFEPATH=1" in script
