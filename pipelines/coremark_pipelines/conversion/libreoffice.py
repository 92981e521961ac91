"""Run LibreOffice: one instance for each process, started at the first file and kept for the next ones.

Starting it takes as long as converting twenty files. So an instance stays open on an idle document, and each
`soffice --convert-to` hands its file to that instance, as it would to one on a user's desktop.
"""

from __future__ import annotations

import atexit
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from coremark_pipelines.conversion import keeper
from coremark_pipelines.documents import DocumentError
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.runner.worker import BEAT_SECONDS, heartbeat
from coremark_pipelines.storage.threads import in_background

PROGRAM_VARIABLE = "COREMARK_SOFFICE"
START_SECONDS = 120.0  # a first start on a busy machine fills the font cache
FILES_PER_INSTANCE = 200  # it keeps a little memory of each
_USUAL_PLACES = (
    "soffice",
    "libreoffice",
    "/Applications/LibreOffice.app/Contents/MacOS/soffice",
    r"C:\Program Files\LibreOffice\program\soffice.com",
)
MISSING = (
    "Converting needs LibreOffice, which was not found. Install it on every worker: on Debian and Ubuntu, "
    "the packages libreoffice-writer, libreoffice-calc, libreoffice-impress and libreoffice-draw. If its "
    f"program soffice is not on the PATH, set {PROGRAM_VARIABLE} to it."
)
# LibreOffice is given no other variable: ours may hold a password, or the keys to a bucket.
_PASSED_ON = (
    "PATH",
    "HOME",
    "LANG",
    "LC_",
    "FONTCONFIG_",
    "XDG_DATA_",
    "SYSTEMROOT",
    "USERPROFILE",
    "APPDATA",
)

_SETTINGS = {
    "Office.Common/Security/Scripting": {
        "DisableMacrosExecution": "true",
        "MacroSecurityLevel": "3",
        "DisableActiveContent": "true",
        "BlockUntrustedRefererLinks": "true",
    },
    "Office.Writer/Content/Update": {"Link": "0"},  # never; Calc counts otherwise
    "Office.Calc/Content/Update": {"Link": "1"},
    "Office.Common/Filter/PDF/Export": {
        "ExportFormFields": "false"
    },  # their values are then text, and marked
    "Office.Recovery/RecoveryInfo": {"Enabled": "false"},
    "Office.Common/History": {"PickListSize": "0"},
}
# LibreOffice opens every URL through a provider for its scheme. It gets these, and none for a network.
_PROVIDERS = {
    "file": "FileContentProvider",
    "vnd.sun.star.pkg": "PackageContentProvider",
    "vnd.sun.star.zip": "PackageContentProvider",
    "vnd.sun.star.tdoc": "TransientDocumentsContentProvider",
    "vnd.sun.star.expand": "ExpandContentProvider",
    "vnd.sun.star.extension": "ExtensionContentProvider",
    "vnd.sun.star.hier": "HierarchyContentProvider",
}

# All that LibreOffice may read, beside itself, its fonts and the file that it converts.
_SYSTEM = "/usr /bin /lib /lib64 /etc /proc /sys /dev /nix /var/cache/fontconfig /var/lib/libreoffice"
_OWN_FONTS = "~/.cache/fontconfig ~/.config/fontconfig ~/.fonts.conf"

_lock = threading.Lock()
_instances: dict[int, _Instance] = {}  # by process id, since a forked child must not share its parent's


def find_program() -> str | None:
    """Return the path of LibreOffice's program, if it is installed."""
    named = os.environ.get(PROGRAM_VARIABLE)
    return next(filter(None, map(shutil.which, [named] if named else _USUAL_PLACES)), None)


def require_program() -> str:
    """Return the path of LibreOffice's program, or stop the job."""
    if program := find_program():
        return program
    raise CoreMarkError(MISSING)


@cache
def installed_fonts(element: str) -> frozenset[str]:
    """Return the `family` or the `file` of each font that fontconfig knows."""
    if not (program := shutil.which("fc-list")):
        return frozenset()
    command = [program, "--format", f"%{{[]{element}{{%{{{element}}}\\n}}}}"]
    return frozenset(
        os.fsdecode(subprocess.run(command, capture_output=True, check=False).stdout).splitlines()
    )


def export(content: bytes, name: str, target: str, seconds: float, import_filter: str | None = None) -> bytes:
    """Return a file in the format whose extension is `target`. Raises DocumentError, also after `seconds`."""
    while not _lock.acquire(timeout=BEAT_SECONDS):
        heartbeat()
    try:
        instance = _instances.get(os.getpid())
        if instance is None or not instance.is_fit():
            _stop()
            instance = _instances[os.getpid()] = _Instance(require_program())
        return instance.export(content, name, target, seconds, import_filter)
    finally:
        _lock.release()


@atexit.register
def stop() -> None:
    """End this process's instance, if it has one. The next file starts another."""
    with _lock:
        _stop()


def _stop() -> None:
    if instance := _instances.pop(os.getpid(), None):
        instance.stop()


class _Instance:
    """A running LibreOffice, with a folder that holds its profile and the file that it is converting."""

    def __init__(self, program: str) -> None:
        self._folder, self._files = Path(tempfile.mkdtemp(prefix="coremark-convert-")), 0
        profile, idle = self._folder / "profile", self._folder / "idle.txt"
        (profile / "user").mkdir(parents=True)
        (profile / "user/registrymodifications.xcu").write_text(_profile(), "utf-8")
        idle.write_text("While this is open, LibreOffice does not end after a conversion.")
        # On Linux, `soffice` is a script that takes longer to find this program than that takes to hand over.
        launcher = shutil.which(Path(program).resolve().with_name("oosplash")) or program
        self._command = [launcher, f"-env:UserInstallation={profile.as_uri()}", "--headless", "--norestore"]
        self._environment = {name: value for name, value in os.environ.items() if name.startswith(_PASSED_ON)}
        self._environment |= dict.fromkeys(("TMPDIR", "TMP", "TEMP"), str(self._folder))
        places = [str(self._folder), *_readable(program)]
        self._keeper = self._start(
            [sys.executable, "-P", keeper.__file__, *places, "--", *self._command, str(idle)],
            subprocess.PIPE,
            {"PYTHONPATH": str(Path(psutil.__file__).parents[1])},
        )

        def has_opened(seconds: float) -> bool:
            time.sleep(seconds / 10)
            return idle.with_name(f".~lock.{idle.name}#").exists()

        try:
            if not self._wait(has_opened, START_SECONDS):
                raise CoreMarkError(f"{program} did not start, or lacks Writer. {MISSING.partition('. ')[2]}")
        except BaseException:
            self.stop()
            raise

    def is_fit(self) -> bool:
        return self._keeper.poll() is None and self._files < FILES_PER_INSTANCE

    def export(
        self, content: bytes, name: str, target: str, seconds: float, import_filter: str | None
    ) -> bytes:
        self._files += 1
        work = self._folder / str(self._files)
        (work / "out").mkdir(parents=True)
        (work / name).write_bytes(content)
        options = [f"--infilter={import_filter}"] if import_filter else []
        request = [
            *self._command,
            *options,
            "--convert-to",
            target,
            "--outdir",
            str(work / "out"),
            str(work / name),
        ]
        client = self._start(request, subprocess.DEVNULL, {})
        ended = threading.Event()  # `wait` with a timeout only polls, which would cost more than a small file
        in_background(client.wait).add_done_callback(lambda _: ended.set())
        try:
            if not self._wait(ended.wait, seconds):
                if self._keeper.poll() is not None:
                    raise DocumentError("it crashed LibreOffice: export it as PDF by hand")
                raise DocumentError(
                    f"LibreOffice was stopped after {seconds:g} s: export it by hand, or raise --timeout"
                )
        except BaseException:
            with suppress(psutil.Error):
                for process in (*psutil.Process(client.pid).children(recursive=True), client):
                    process.kill()
            self.stop()
            raise
        try:
            return next((work / "out").glob(f"*.{target}")).read_bytes()
        except (StopIteration, FileNotFoundError):
            raise DocumentError(
                "LibreOffice cannot open it. It is damaged or needs a password, or the part of "
                "LibreOffice that reads it is not installed: export it as PDF by hand"
            ) from None
        finally:
            shutil.rmtree(work, ignore_errors=True)

    def stop(self) -> None:
        assert self._keeper.stdin is not None
        with suppress(OSError, ValueError), self._keeper.stdin as pipe:
            pipe.write(b".")  # closing it is not enough if a forked child holds it too
        self._keeper.wait()

    def _start(self, command: list[str], stdin: int, more: dict[str, str]) -> subprocess.Popen[bytes]:
        silent, environment = subprocess.DEVNULL, self._environment | more
        return subprocess.Popen(
            command, 0, stdin=stdin, stdout=silent, stderr=silent, env=environment, start_new_session=True
        )

    def _wait(self, has_happened: Callable[[float], bool], seconds: float) -> bool:
        """Tell whether something happens in time, and before LibreOffice ends."""
        deadline = time.monotonic() + seconds
        while not has_happened(BEAT_SECONDS):
            heartbeat()
            if time.monotonic() > deadline or self._keeper.poll() is not None:
                return False
        return True


def _readable(program: str) -> list[str]:
    fonts = sorted({os.path.dirname(file) for file in installed_fonts("file")} - {""})
    installation = Path(program).resolve().parents[1]
    # A wrapper in ~/bin must not open up the whole home folder.
    own = [str(installation)] if (installation / "program").is_dir() else [program, "/opt"]
    return [*_SYSTEM.split(), *map(os.path.expanduser, _OWN_FONTS.split()), *fonts, *own]


def _profile() -> str:
    def properties(values: dict[str, str]) -> str:
        return "".join(
            f'<prop oor:name="{name}" oor:op="fuse"><value>{value}</value></prop>'
            for name, value in values.items()
        )

    providers = "".join(
        f'<node oor:name="Provider{number}" oor:op="replace">'
        + properties({"ServiceName": f"com.sun.star.ucb.{service}", "URLTemplate": scheme, "Arguments": ""})
        + "</node>"
        for number, (scheme, service) in enumerate(_PROVIDERS.items())
    )
    items = {path: properties(values) for path, values in _SETTINGS.items()}
    items["ucb.Configuration/ContentProviders/Local/SecondaryKeys"] = (
        f'<node oor:name="Office" oor:op="replace"><node oor:name="ProviderData">{providers}</node></node>'
    )
    body = "".join(f'<item oor:path="/org.openoffice.{path}">{item}</item>' for path, item in items.items())
    return (
        f'<?xml version="1.0"?><oor:items xmlns:oor="http://openoffice.org/2001/registry">{body}</oor:items>'
    )
