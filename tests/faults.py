"""Make a command's workers misbehave on certain file names, as a bad decoder would.

They also leave a trail in the folder $FAULTS, from which a test learns what each process did.
"""

import ctypes
import os
import shutil
import signal
import sys
import time
from functools import cache
from pathlib import Path


def environment(folder: Path) -> dict[str, str]:
    """Return the variables that make every Python process run this file as it starts."""
    (folder / "site").mkdir(parents=True, exist_ok=True)
    shutil.copy(__file__, folder / "site" / "sitecustomize.py")
    return {"PYTHONPATH": str(folder / "site"), "FAULTS": str(folder)}


def _before_the_first_shard(event: str, _arguments: object) -> None:
    """Wait for an import that follows the runner's, so that a process without a runner pays nothing."""
    worker = sys.modules.get("coremark_pipelines.runner.worker") if event == "import" else None
    shard = getattr(worker, "RunningShard", None)
    if shard and shard.run.__name__ == "run":
        run = shard.run
        shard.run = lambda self: _plant() or run(self)


@cache
def _plant() -> None:
    from coremark_core.mark.marking import carrier_edits
    from coremark_pipelines.documents import open_document
    from coremark_pipelines.runner.worker import heartbeat

    folder = Path(os.environ["FAULTS"])

    def faulty_open(file, name, *rest):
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
        return open_document(file, name, *rest)

    def counted_edits(*arguments, **options):
        with (folder / "marked").open("a") as trail:
            trail.write(f"{os.getpid()}\n")
        return carrier_edits(*arguments, **options)

    for module in [module for name, module in sys.modules.items() if name.startswith("coremark")]:
        for real, faulty in ((open_document, faulty_open), (carrier_edits, counted_edits)):
            if vars(module).get(real.__name__) is real:
                setattr(module, real.__name__, faulty)


def _wait_at_gate(gate: Path) -> None:
    """Write this process's id to `gate`, and stand still until the file `gate.open` appears."""
    gate.with_suffix(".new").write_text(str(os.getpid()))
    gate.with_suffix(".new").replace(gate)
    while not gate.with_suffix(".open").exists():
        time.sleep(0.02)


if __name__ == "sitecustomize":
    sys.addaudithook(_before_the_first_shard)
