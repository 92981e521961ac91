"""Web pages as Safari saves them: a property list of the page, its resources and its frames."""

from __future__ import annotations

import plistlib
from collections.abc import Iterator

from coremark_pipelines.containers.formats.mail import url_name
from coremark_pipelines.containers.model import Access, Container, Format, Member, held


def _members(container: Container) -> Iterator[Member]:
    pages, seen = [plistlib.load(container.file)], set()
    while pages:
        page = pages.pop()
        if not isinstance(page, dict) or id(page) in seen:  # a property list can refer to itself
            continue
        seen.add(id(page))
        for resource in (page.get("WebMainResource", {}), *page.get("WebSubresources", ())):
            if data := resource.get("WebResourceData"):
                yield held(url_name(resource.get("WebResourceURL", "")), data, internal=True)
        pages += page.get("WebSubframeArchives", ())


def _matches(head: bytes, name: str) -> bool:
    named = name.lower().endswith(".webarchive")
    return head.startswith(b"bplist00") and (
        named or b"WebMainResource" in head or b"WebSubresources" in head
    )


FORMAT = Format("Safari web archive", _matches, _members, Access.MEMORY)
