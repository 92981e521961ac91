"""The pictures that a PDF holds beside its pages, for code that needs nothing but their pixels."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO

from coremark_core.arrays import Grey
from coremark_pipelines.containers.budget import Budget
from coremark_pipelines.containers.formats import FILM
from coremark_pipelines.containers.icons import is_icon_file
from coremark_pipelines.containers.walk import Leaf, Position, Walker
from coremark_pipelines.documents import DocumentError
from coremark_pipelines.documents.salvage import SuspectDocument
from coremark_pipelines.options import OpenOptions


def pictures_within(file: BinaryIO, opening: OpenOptions) -> Iterator[Grey]:
    """Yield the pictures of a PDF and the pages of its attachments, to any depth.

    The scans that fill its pages, icons, videos and whatever cannot be decoded are left out.
    """
    walker = Walker(opening, Budget(opening.limits, file.seek(0, io.SEEK_END)))
    for leaf in walker.documents(walker.appendix(Leaf(Position(), "", "PDF", file, None))):
        if leaf.kind == FILM or is_icon_file(leaf.file):
            continue
        with suppress(DocumentError), SuspectDocument(leaf.file, leaf.name, leaf.kind, opening) as document:
            for index in range(document.page_count):
                with suppress(DocumentError):
                    yield document.view(index)[0]
