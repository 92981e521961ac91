"""A folder name for each recipient that is safe and distinct on Linux, macOS, Windows and S3."""

from __future__ import annotations

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping

_MAX_BYTES = 100  # file systems allow 255, but Windows limits the whole path
_TAG_BYTES = 4
_FORBIDDEN = re.compile(r'[\x00-\x1f\x7f<>:"/\\|?*]')
_DEVICE = re.compile(r"(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\..*)?", re.IGNORECASE)


def folder_names(names: Iterable[str], issued: Mapping[str, str] | None = None) -> dict[str, str]:
    """Return each name's folder: the name itself where that is safe, otherwise a tagged likeness.

    `issued` holds the folders of earlier runs. They never change, and nobody else is given one of
    them. The result does not depend on the order of the names.
    """
    names = list(names)
    folders = dict(issued or {})
    taken = set(map(_folded, folders.values()))
    new = sorted(set(names) - set(folders))
    alike = Counter(map(_folded, new))
    for name in new:
        folder, size = _safe(name), _TAG_BYTES
        # Both "Ann" and "ann" are tagged, so that neither's folder is taken for the other's.
        if folder != name or alike[_folded(name)] > 1:
            folder = _tagged(name, size)
        while _folded(folder) in taken:
            folder, size = _tagged(name, size), size + 1
        taken.add(_folded(folder))
        folders[name] = folder
    return {name: folders[name] for name in names}


def _safe(name: str) -> str:
    short = _FORBIDDEN.sub("_", name).encode()[:_MAX_BYTES].decode(errors="ignore")
    # A leading dot hides a folder, "~" and "-" mean something to shells, and Windows drops a last dot.
    bare = short.lstrip(". ~-").rstrip(". ")
    return f"_{bare}" if not bare or _DEVICE.fullmatch(bare) else bare


def _tagged(name: str, size: int) -> str:
    return f"{_safe(name)}~{hashlib.blake2b(name.encode(), digest_size=size).hexdigest()}"


def _folded(folder: str) -> str:
    """Return what is left of a name on a file system that ignores case and composition."""
    return unicodedata.normalize("NFKD", folder).upper().casefold()
