"""Stand between CoreMark and LibreOffice: `python keeper.py FOLDER READABLE... -- COMMAND...`.

It lets the command read only FOLDER and the READABLE places, so that no link in a document can pull a file of
this machine into a copy. Its input ends when CoreMark does, even by a kill. It then ends the command, and
deletes FOLDER.
"""

from __future__ import annotations

import ctypes
import os
import shutil
import struct
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress

import psutil

# From linux/landlock.h and linux/prctl.h. The system calls have the same numbers on every processor.
_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_ASK_VERSION, _PATH_BENEATH, _SET_NO_NEW_PRIVILEGES = 1, 1, 38
_READ_FILE, _MOVE_BETWEEN_FOLDERS = 1 << 2, 1 << 13


def landlock_version() -> int:
    """Return the version of Linux's sandbox for ordinary users, or 0 where there is none."""
    if sys.platform != "linux":
        return 0
    return max(0, int(ctypes.CDLL(None).syscall(_CREATE_RULESET, None, ctypes.c_size_t(0), _ASK_VERSION)))


def _confine(folder: str, readable: Sequence[str]) -> None:
    libc = ctypes.CDLL(None, use_errno=True)
    rights = _READ_FILE | (_MOVE_BETWEEN_FOLDERS if landlock_version() > 1 else 0)
    ruleset = libc.syscall(_CREATE_RULESET, struct.pack("=Q", rights), ctypes.c_size_t(8), 0)
    for path, allowed in {**dict.fromkeys(readable, _READ_FILE), folder: rights}.items():
        with suppress(OSError):  # not every machine has every place
            rule = struct.pack("=Qi", allowed, os.open(path, os.O_PATH))
            libc.syscall(_ADD_RULE, ruleset, _PATH_BENEATH, rule, 0)
    if libc.prctl(_SET_NO_NEW_PRIVILEGES, 1, 0, 0, 0) or libc.syscall(_RESTRICT_SELF, ruleset, 0):
        raise OSError(ctypes.get_errno(), "LibreOffice cannot be confined")


def _keep(folder: str, readable: Sequence[str], command: Sequence[str]) -> None:
    if landlock_version():
        _confine(folder, readable)
    office, ended = psutil.Popen(command, stdin=subprocess.DEVNULL), threading.Event()

    def end_after(wait: Callable[[], object]) -> None:
        wait()
        ended.set()

    for wait in (office.wait, lambda: os.read(0, 1)):
        threading.Thread(target=end_after, args=[wait], daemon=True).start()
    ended.wait()
    with suppress(psutil.Error):
        for process in (office, *office.children(recursive=True)):
            with suppress(psutil.Error):
                process.kill()
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _split = sys.argv.index("--")
    _keep(sys.argv[1], sys.argv[2:_split], sys.argv[_split + 1 :])
