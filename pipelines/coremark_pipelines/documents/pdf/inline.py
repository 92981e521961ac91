"""Some scans are written inside the page's stream. Made objects of their own, they are like any other."""

from __future__ import annotations

from typing import Any

import pikepdf
from pikepdf import Dictionary

from coremark_pipelines.documents.pdf.drawing import resources_of

_SCAN_PIXELS = 100_000  # in all of a page's inline images; fewer are bullets, rules and logos
_UNFOLDED = "/Unfolded"  # a note on the page as it was read, for when it is read again


def is_inline_scan(operations: list[Any]) -> bool:
    """Whether a page's inline images are large enough to hold text."""
    images = (each.iimage for each in operations if isinstance(each, pikepdf.ContentStreamInlineImage))
    return sum(image.width * image.height for image in images) >= _SCAN_PIXELS


def unfold_inline_images(page: pikepdf.Page, *, note: bool = True) -> None:
    """Give each inline image a name. The names depend on this page alone, so every process finds the same."""
    resources = dict((resources_of(page.obj) or Dictionary()).items())
    drawn = resources.get("/XObject")
    resources["/XObject"] = Dictionary(dict(drawn.items()) if isinstance(drawn, Dictionary) else {})
    page.obj.Resources = Dictionary(resources)
    page.externalize_inline_images(0, shallow=True)
    if note:
        page.obj[_UNFOLDED] = True


def was_unfolded(page: pikepdf.Page) -> bool:
    """Whether `unfold_inline_images` has changed the page."""
    return _UNFOLDED in page.obj
