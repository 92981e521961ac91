"""The watchdog, in a process that it may end."""

import subprocess
import sys

SCRIPT = """
import time
from numba.core.compiler_lock import global_compiler_lock
from coremark_pipelines.runner import watchdog

watchdog.restart(0.2)
with global_compiler_lock:
    with global_compiler_lock:  # one kernel calls another
        pass
    time.sleep(1)
    print("compiled", flush=True)
time.sleep(30)
print("hung", flush=True)
"""


def test_it_ends_a_process_that_hangs_and_not_one_that_compiles():
    process = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert (process.returncode, process.stdout) == (1, "compiled\n")
