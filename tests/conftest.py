"""Fixtures that tests of every layer share."""

from __future__ import annotations

import gc
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pytest
from archives import Owner

import coremark
from coremark_pipelines.runner.runner import Runner


def pytest_configure() -> None:
    """The test processes fill the cores, so threads of the numeric libraries would only spin and wait."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"):
        os.environ.setdefault(variable, "1")
    gc.set_threshold(50_000)  # compiling kernels and collecting tests make millions of objects that stay


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """Run the slow tests of whole jobs first, so that no process is left with one of them at the end."""
    items.sort(key=lambda item: not item.nodeid.startswith("tests/jobs"))


@pytest.fixture(scope="session", autouse=True)
def jobs_in_this_process() -> Iterator[None]:
    """Run a job that does not say where in this process, which is quick and lets a test patch its tasks."""
    start = Runner.__init__

    def start_here(runner, execution, progress=None):
        unsaid = execution.workers is execution.scheduler is execution.client is None
        start(runner, replace(execution, workers=0) if unsaid else execution, progress)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Runner, "__init__", start_here)
        yield


@pytest.fixture(scope="session")
def dask_client():
    """A Dask cluster of two workers inside this process."""
    from distributed import Client

    with Client(
        processes=False,
        protocol="tcp",
        n_workers=2,
        threads_per_worker=1,
        memory_limit=0,
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        host="127.0.0.1",
        set_as_default=False,
    ) as client:
        yield client


@pytest.fixture
def keyfile(tmp_path: Path) -> Path:
    coremark.keygen(tmp_path / "key")
    return tmp_path / "key"


@pytest.fixture
def owner(tmp_path: Path) -> Owner:
    """An empty source, with a key."""
    return Owner(tmp_path / "owner")
