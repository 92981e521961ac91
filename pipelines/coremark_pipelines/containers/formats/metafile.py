"""Windows metafiles (EMF and WMF), in which Office often keeps a pasted screenshot."""

from __future__ import annotations

import re

from coremark_pipelines.containers.carving import carved
from coremark_pipelines.containers.model import Access, Format

_SIGNATURE = re.compile(rb"\x01\0\0\0.{36} EMF|\xd7\xcd\xc6\x9a|[\x01\x02]\0\x09\0\0[\x01\x03]", re.DOTALL)

FORMAT = Format(
    "Windows metafile",
    lambda head, _: _SIGNATURE.match(head),
    lambda container: carved(container.file.read()),
    Access.MEMORY,
)
