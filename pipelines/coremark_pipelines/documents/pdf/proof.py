"""Draw a page as a patch would leave it, beside the page as it is."""

from __future__ import annotations

import io
from dataclasses import dataclass
from functools import cached_property

import pikepdf
from pikepdf import Array, Dictionary, Name, Object

from coremark_core.arrays import Grey
from coremark_pipelines.documents.pdf.drawing import Drawing, named
from coremark_pipelines.documents.pdf.editing import Edits
from coremark_pipelines.documents.pdf.engine import Renderer
from coremark_pipelines.documents.pdf.grid import Grid, Sheet
from coremark_pipelines.documents.pdf.patch import Patch, Patcher
from coremark_pipelines.options import Limits


@dataclass(frozen=True)
class SourcePage:
    """One page of an open source, as both libraries see it."""

    pdf: pikepdf.Pdf
    renderer: Renderer
    index: int
    page: Object
    sheet: Sheet
    drawing: Drawing
    limits: Limits

    def render(self, grid: Grid, *, annotations: bool = False) -> Grey:
        """Draw the page as it is."""
        return self.renderer.grey(self.index, grid, annotations=annotations)

    def proof(self, patch: Patch) -> Renderer:
        """Return a PDF of this page alone, patched, and without its annotations."""
        with pikepdf.new() as scratch:
            extract = scratch.copy_foreign(self._extract)
            if "/OCProperties" in extract:
                scratch.Root.OCProperties = extract.OCProperties
            extract.Leaf.Type = Name.Page  # only now, since qpdf does not follow references to pages
            Patcher(scratch).apply(extract.Leaf, patch)
            scratch.pages.append(pikepdf.Page(extract.Leaf))
            return Renderer(saved(scratch))

    @property
    def has_visible_annotations(self) -> bool:
        """Whether there are any but links, such as form fields, stamps and highlights."""
        return any(each.get("/Subtype") != Name.Link for each in annotations_of(self.page))

    @cached_property
    def _extract(self) -> Object:
        """All that drawing the page needs. The page itself would lead to every other page."""
        content = self.drawing.content
        resources = dict(content.resources.items())
        drawn = Edits().patch(content).kept
        resources["/XObject"] = Dictionary(
            {name: named(content.resources, "/XObject", name) for name in drawn}
        )
        leaf = Dictionary(MediaBox=self.sheet.box, Rotate=90 * self.sheet.turns)
        leaf.Resources = Dictionary(resources)
        for key in ("/Contents", "/Group"):
            if key in self.page:
                leaf[key] = self.page[key]
        extract = Dictionary(Leaf=self.pdf.make_indirect(leaf))
        if "/OCProperties" in self.pdf.Root:
            extract.OCProperties = self.pdf.Root.OCProperties
        return self.pdf.make_indirect(extract)


def annotations_of(page: Object) -> list[Object]:
    """Return a page's annotations."""
    annotations = page.get("/Annots")
    return (
        [each for each in annotations if isinstance(each, Dictionary)]
        if isinstance(annotations, Array)
        else []
    )


def saved(scratch: pikepdf.Pdf) -> bytes:
    """Return a PDF that is only drawn and dropped, with no time spent on compressing it."""
    file = io.BytesIO()
    scratch.save(file, compress_streams=False, stream_decode_level=pikepdf.StreamDecodeLevel.none)
    return file.getvalue()
