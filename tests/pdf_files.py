"""Small PDFs of every kind, their marked copies, and how viewers show them."""

from __future__ import annotations

import io
import textwrap
import zlib
from dataclasses import dataclass
from itertools import islice

import cv2
import numpy as np
import pikepdf
import pypdfium2
from image_files import ANN, KEY
from pikepdf import Dictionary, Name

from coremark_core.cores.moves import apply_moves
from coremark_core.keys import fingerprint
from coremark_core.mark.analysis import PageAnalysis
from coremark_core.mark.marking import mark_moves
from coremark_core.mark.weight import with_weight
from coremark_core.simulation.wording import paragraphs
from coremark_pipelines.analysis import analysis_of, encoded_page, record_of
from coremark_pipelines.documents import Document, Page, open_document
from coremark_pipelines.documents.model import OutlinePage
from coremark_pipelines.index.lone_page import measure_page
from coremark_pipelines.options import Limits, OpenOptions

SIZE = (200, 110)  # points
HELVETICA = {"/Type": Name.Font, "/Subtype": Name.Type1, "/BaseFont": Name.Helvetica}


def words(seed: int = 0, lines: int = 5, width: int = 36) -> list[str]:
    wrapped = (line for paragraph in paragraphs(seed) for line in textwrap.wrap(paragraph, width))
    return [line.replace("(", "").replace(")", "") for line in islice(wrapped, lines)]


def text(seed=0, lines=5, *, at=(10, 90), setup="", font="/F", size=10, width=36) -> str:
    shown = " ".join(f"({line}) Tj T*" for line in words(seed, lines, width))
    return f"q {setup} BT {font} {size} Tf {1.3 * size:.2f} TL {at[0]} {at[1]} Td {shown} ET Q "


def place(name: str = "/I", size=SIZE) -> str:
    return f"q {size[0]} 0 0 {size[1]} 0 0 cm {name} Do Q "


class Builder:
    """A PDF under construction. All its pages share one dictionary of resources, as many writers' do."""

    def __init__(self) -> None:
        self.pdf = pikepdf.new()
        kinds = {kind: {} for kind in ("XObject", "ExtGState", "ColorSpace", "Properties", "Pattern")}
        self.resources = self.pdf.make_indirect(Dictionary(Font={"/F": HELVETICA}, **kinds))

    def page(self, content: str | bytes, size=SIZE, **entries) -> Builder:
        page = self.pdf.add_blank_page(page_size=size).obj
        page.Contents = self.pdf.make_stream(
            content.encode("latin-1") if isinstance(content, str) else content
        )
        page.Resources = self.resources
        for key, value in entries.items():
            page[f"/{key}"] = value
        return self

    def add(self, category: str, name: str, value) -> Builder:
        value = pikepdf.Object.parse(value.encode()) if isinstance(value, str) else value
        self.resources[category][name] = self.pdf.make_indirect(value)
        return self

    def stream(self, data: bytes, entries: str = "") -> pikepdf.Object:
        return self.pdf.make_stream(data, pikepdf.Object.parse(f"<< {entries} >>".encode()))

    def form(self, name: str, content: str, entries: str = "", *, own_resources: bool = True) -> Builder:
        form = self.stream(content.encode(), f"/Subtype /Form /BBox [0 0 {SIZE[0]} {SIZE[1]}] {entries}")
        if own_resources:
            form.Resources = self.resources
        return self.add("/XObject", name, form)

    def image(self, name: str, samples: np.ndarray, entries: str = "", data: bytes | None = None) -> Builder:
        """Add an image: of `data` if given, or else of the samples, deflated. Booleans are bits."""
        bits = 1 if samples.dtype == bool else 8 * samples.itemsize
        head = f"/Subtype /Image /Width {samples.shape[1]} /Height {len(samples)}"
        if "/BitsPerComponent" not in entries:
            head += f" /BitsPerComponent {bits}"
        if "/ColorSpace" not in entries and "/ImageMask" not in entries:
            head += " /ColorSpace /Device" + {1: "Gray", 3: "RGB", 4: "CMYK"}[samples[0, 0].size]
        if data is None:
            rows = np.packbits(samples, axis=1) if bits == 1 else samples.astype(f">u{samples.itemsize}")
            data, head = zlib.compress(rows.tobytes()), head + " /Filter /FlateDecode"
        return self.add("/XObject", name, self.stream(data, f"{head} {entries}"))

    def saved(self, **options) -> bytes:
        file = io.BytesIO()
        if "encryption" not in options:  # or qpdf would code the images its own way
            options |= {"stream_decode_level": pikepdf.StreamDecodeLevel.none, "compress_streams": False}
        self.pdf.save(file, **options)
        return file.getvalue()


SHADING = (
    "<< /PatternType 2 /Shading << /ShadingType 2 /ColorSpace /DeviceRGB /Coords [0 0 200 0] "
    "/Function << /FunctionType 2 /Domain [0 1] /N 1 /C0 [1 0 0] /C1 [0 0 1] >> >> >>"
)


def type3(procedure: str) -> Builder:
    """Every letter is the same H."""
    file = Builder()
    glyph = file.stream(f"{procedure} 50 0 110 700 re 400 0 110 700 re 50 300 400 90 re f".encode())
    font = pikepdf.Object.parse(
        b"<< /Type /Font /Subtype /Type3 /FontBBox [0 0 600 700] /FontMatrix [.001 0 0 .001 0 0] "
        b"/FirstChar 97 /LastChar 122 /Widths [%s] /Encoding << /Differences [97 %s] >> >>"
        % (b"600 " * 26, b"/H " * 26)
    )
    font.CharProcs = {"/H": glyph}
    return file.add("/Font", "/T", font).page(text(font="/T", setup="0 0 .6 rg"))


def layered(state: str) -> Builder:
    file = Builder().add("/Properties", "/Layer", "<< /Type /OCG /Name (notes) >>")
    group = file.resources.Properties.Layer
    file.pdf.Root.OCProperties = {"/OCGs": [group], "/D": {state: [group]}}
    return file.page(text(lines=3) + "/OC /Layer BDC " + text(1, 2, at=(10, 40)) + "EMC")


def opened(content: bytes, password: str | None = None, *, rasterize: bool = False, **limits) -> Document:
    return open_document(io.BytesIO(content), "file.pdf", OpenOptions(Limits(**limits), password, rasterize))


@dataclass
class Marked:
    """A copy, with each of its source's pages and the analyses of those that bear a mark."""

    content: bytes
    pages: list[Page]
    analyses: list[PageAnalysis | None]
    warnings: tuple[str, ...]

    @property
    def page(self) -> Page:
        return self.pages[0]

    def wanted(self, index: int = 0) -> np.ndarray:
        """Return the pixels that Ann's mark should give a scan or a mask."""
        page = self.pages[index]
        return apply_moves(page.grey, mark_moves(self.analyses[index], KEY, ANN, page.gain))


def mark(
    content: bytes, recipient=ANN, password=None, *, rasterize=False, strength=1.0, mark_id=True
) -> Marked:
    """Encode with one opening of the file and assemble with another, as separate workers do."""
    parts, analyses = [], []
    with opened(content, password, rasterize=rasterize) as document:
        pages = [document.page(index) for index in range(document.page_count)]
        for page in pages:
            analysis = analysis_of(page, Limits())
            layers = [analysis_of(each, Limits()) for each in getattr(page, "layers", ())]
            if (analysis.readable or layers) and not page.unmarkable:
                own, *layers = (with_weight(each, None if mark_id else 0) for each in (analysis, *layers))
                parts.append(encoded_page(page, own, KEY, recipient, strength, layers))
                analyses.append(analysis)
            else:
                parts.append(page.encode(None))
                analyses.append(None)
    with opened(content, password) as document:
        return Marked(document.assemble(parts), pages, analyses, document.warnings)


def shown(content: bytes, index: int = 0, dpi: float = 288, password: str | None = None) -> np.ndarray:
    """Return a page in RGB, through PDFium's everyday interface."""
    with pypdfium2.PdfDocument(content, password) as document:
        return np.array(document[index].render(scale=dpi / 72).to_pil().convert("RGB"))


def searchable(content: bytes, index: int = 0) -> str:
    with pypdfium2.PdfDocument(content) as document:
        return document[index].get_textpage().get_text_range()


def distance(one: np.ndarray, other: np.ndarray) -> float:
    """Return the largest difference, in levels, between two pictures over any area of a letter's size."""
    return float(np.abs(cv2.blur(one.astype(np.float32) - other, (15, 15))).max())


def assert_alike(source: bytes, copy: bytes, index: int = 0) -> None:
    """A letter that is lost or recoloured gives a distance of 90 or more."""
    assert distance(shown(source, index), shown(copy, index)) < 40
    assert searchable(copy, index) == searchable(source, index)


def assert_bears_mark(marked: Marked, index: int = 0) -> None:
    """The copy's own pixels, or the strokes of its live text, have moved the way that Ann's mark says."""
    page, analysis = marked.pages[index], marked.analyses[index]
    assert analysis is not None, page.unmarkable
    with opened(marked.content, rasterize=True) as copy:
        found = copy.view(index) if isinstance(page, OutlinePage) else copy.page(index).grey
    if isinstance(page, OutlinePage):
        shifts = agreeing_shifts(marked, found, index)
        assert len(shifts) > 0.8 * len(analysis.carriers)
        assert np.mean(shifts > 0) > 0.8
        return
    before, wanted = page.grey.astype(np.float64), marked.wanted(index)
    assert 0.6 < ((found - before) * (wanted - before)).sum() / np.square(wanted - before).sum() < 1.2


def agreeing_shifts(marked: Marked, picture: np.ndarray, index: int = 0, recipient=ANN) -> np.ndarray:
    """Return the scored shift of each carrier in a picture: positive if it is the recipient's."""
    analysis = marked.analyses[index]
    seen = measure_page(picture, analysis.page_id, record_of(marked.pages[index], analysis).reference)
    bits = fingerprint(KEY, analysis.page_id, recipient, len(analysis.carriers))[seen.carrier]
    return np.where(bits, seen.value, -seen.value)


def without_images(content: bytes) -> bytes:
    """Return a PDF as someone who deletes its images leaves it."""
    file = io.BytesIO()
    with pikepdf.open(io.BytesIO(content)) as pdf:
        for each in pdf.objects:
            if isinstance(each, pikepdf.Stream) and each.get("/Subtype") == Name.Image:
                each.write(b"")
                each.Subtype, each.BBox = Name.Form, [0, 0, 1, 1]
        pdf.save(file)
    return file.getvalue()


def image_streams(content: bytes) -> list[bytes]:
    with pikepdf.open(io.BytesIO(content)) as pdf:
        streams = (each for each in pdf.objects if isinstance(each, pikepdf.Stream))
        return [each.read_raw_bytes() for each in streams if each.get("/Subtype") == Name.Image]
