"""A folder name for each recipient that is safe and distinct on Linux, macOS, Windows and S3."""

from __future__ import annotations

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Container, Iterable

_MAX_BYTES = 100  # file systems allow 255, but Windows limits the whole path
_TAG_BYTES = 4
_FORBIDDEN = re.compile(r'[\x00-\x1f\x7f<>:"/\\|?*]')
_DEVICE = re.compile(r"(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\..*)?", re.IGNORECASE)
_SHORT_NAME = re.compile(r"[^. ]{1,6}~[0-9]{1,6}(\.[^. ]{0,3})?")  # on Windows, ANNLEE~1 opens "Ann Lee"


def folder_names(names: Iterable[str], taken: Container[str] = ()) -> dict[str, str]:
    """Return each new name's folder: the name itself where that is safe, otherwise a tagged likeness.

    `taken` holds the folders that others have, each `folded`. The order of the names makes no difference.
    """
    names = sorted(set(names))
    alike = Counter(map(folded, names))
    folders, given = {}, set[str]()
    for name in names:
        folder, size = _safe(name), _TAG_BYTES
        # Both "Ann" and "ann" are tagged, so that neither's folder is taken for the other's.
        if folder != name or alike[folded(name)] > 1 or _SHORT_NAME.fullmatch(name):
            folder = _tagged(name, size)
        while folded(folder) in taken or folded(folder) in given:
            folder, size = _tagged(name, size), size + 1
        given.add(folded(folder))
        folders[name] = folder
    return folders


def folded(folder: str) -> str:
    """Return what is left of a name on a file system that ignores case and composition."""
    return unicodedata.normalize("NFKD", folder).upper().casefold()


def _safe(name: str) -> str:
    short = _FORBIDDEN.sub("_", name).encode()[:_MAX_BYTES].decode(errors="ignore")
    # A leading dot hides a folder, "~" and "-" mean something to shells, and Windows drops a last dot.
    bare = short.lstrip(". ~-").rstrip(". ")
    return f"_{bare}" if not bare or _DEVICE.fullmatch(bare) else bare


def _tagged(name: str, size: int) -> str:
    return f"{_safe(name)}~{hashlib.blake2b(name.encode(), digest_size=size).hexdigest()}"
