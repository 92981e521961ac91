"""What a PDF holds beside its pages: attached files, and pictures at their own resolution."""

from __future__ import annotations

from collections.abc import Iterator

from coremark_pipelines.containers.model import Access, Container, Format, Member


def _members(container: Container) -> Iterator[Member]:
    from coremark_pipelines.containers.formats.pdf_objects import members  # it loads the PDF libraries

    return members(container)


FORMAT = Format("PDF file", lambda head, _: b"%PDF-" in head, _members, Access.RANDOM)
