"""A Dask preload script that makes a worker misbehave on certain file names, as a bad decoder would.

It also leaves a trail in the folder $FAULTS, from which a test learns what each process did.
"""

import ctypes
import json
import os
import signal
import time
from pathlib import Path


def environment(folder: Path) -> dict[str, str]:
    """Return the variables that load this script into every worker."""
    folder.mkdir(exist_ok=True)
    return {"DASK_DISTRIBUTED__WORKER__PRELOAD": json.dumps([__file__]), "FAULTS": str(folder)}


def dask_setup(_worker) -> None:
    from coremark_pipelines import analysis, sources
    from coremark_pipelines.documents.salvage import suspect
    from coremark_pipelines.runner.worker import heartbeat

    folder, open_document, mark_moves = Path(os.environ["FAULTS"]), sources.open_document, analysis.mark_moves

    def faulty_open(file, name, opening):
        if "crash" in name:
            os.kill(os.getpid(), signal.SIGSEGV)
        elif "hang" in name:
            ctypes.PyDLL(None).sleep(3600)  # holding the interpreter's lock
        elif "hungry" in name:
            hoard = []
            while len(hoard) < 100:  # 2 GB at the most, should the limit not work
                hoard.append(b"x" * 20_000_000)
                heartbeat()  # so that a slow machine does not make a hang of it
            time.sleep(3600)
        elif "gate" in name:
            _wait_at_gate(folder / Path(name).name)
        return open_document(file, name, opening)

    def counted_moves(*arguments, **options):
        with (folder / "marked").open("a") as trail:
            trail.write(f"{os.getpid()}\n")
        return mark_moves(*arguments, **options)

    sources.open_document = suspect.open_document = faulty_open
    analysis.mark_moves = counted_moves


def _wait_at_gate(gate: Path) -> None:
    """Write this process's id to `gate`, and stand still until the file `gate.open` appears."""
    gate.with_suffix(".new").write_text(str(os.getpid()))
    gate.with_suffix(".new").replace(gate)
    while not gate.with_suffix(".open").exists():
        time.sleep(0.02)
