"""What a PDF holds beside its pages: attached files, and pictures at their own resolution."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from functools import partial

import cv2
import numpy as np
import pikepdf
from pikepdf import Array, Dictionary, Name, Object, Stream

from coremark_core.arrays import Grey
from coremark_pipelines.containers.formats.unix_archives import inflated
from coremark_pipelines.containers.icons import is_icon
from coremark_pipelines.containers.members import Container, Member
from coremark_pipelines.containers.streams import damage_of
from coremark_pipelines.documents.colours import to_grey
from coremark_pipelines.documents.model import Unfit
from coremark_pipelines.documents.orientation import Geometry
from coremark_pipelines.documents.pdf.content import read_drawing
from coremark_pipelines.documents.pdf.images import decode_image, size_of
from coremark_pipelines.documents.pdf.mosaics import find_mosaics
from coremark_pipelines.documents.pdf.page_grids import Sheet, area_of
from coremark_pipelines.documents.refusals import check_pixels
from coremark_pipelines.documents.salvage.damaged_pdfs import open_leniently
from coremark_pipelines.options import Limits

_SCAN_SHARE = 0.5  # of its page; the page itself is then viewed at the resolution of that picture
_ON_PAGE = 0.9  # of a scan; if less of it shows, the part that was cropped off is worth a look
_HELPERS = ("/SMask", "/Mask", "/Thumb")

_Id = tuple[int, int]


def members(container: Container) -> Iterator[Member]:
    """Yield the attachments, and then every picture that is not simply a page's scan."""
    opened = open_leniently(container.file, container.opening)
    if opened is None:  # the row of the PDF itself says why
        return
    pdf, damage = opened
    with pdf:
        files, names, pictures = _sort_objects(pdf)
        for file in files:
            yield Member(names.get(file.objgen, "attachment"), partial(_attachment, file), damage=damage)
        pages, scans = _placements(pdf) if pictures else ({}, set())
        for number, picture in pictures.items():
            if number not in scans or damage:  # a page that is cut short may not show its scan
                folder = f"page {pages[number]}/" if number in pages else ""
                content = partial(_picture, picture)
                yield Member(f"{folder}picture {number[0]}", content, internal=True, damage=damage)


def _sort_objects(pdf: pikepdf.Pdf) -> tuple[list[Object], dict[_Id, str], dict[_Id, Object]]:
    """Return the attached files, their names, and the pictures, whether or not a page still uses them."""
    files: dict[_Id, Object] = {}
    names: dict[_Id, str] = {}
    pictures: dict[_Id, Object] = {}
    helpers: set[_Id] = set()
    for each in pdf.objects:
        if not isinstance(each, Dictionary | Stream | Array):
            continue
        if isinstance(each, Stream) and each.get("/Subtype") == Name.Image and not is_icon(*size_of(each)):
            pictures[each.objgen] = each
        elif isinstance(each, Stream) and each.get("/Type") == Name.EmbeddedFile:
            files[each.objgen] = each
        if not isinstance(each, Array):
            helpers.update(helper.objgen for key in _HELPERS if isinstance(helper := each.get(key), Stream))
        for name, file in _file_specifications(each):
            files[file.objgen], names[file.objgen] = file, name
    return list(files.values()), names, {key: each for key, each in pictures.items() if key not in helpers}


def _file_specifications(owner: Object) -> Iterator[tuple[str, Object]]:
    """Yield the attachments that an object describes, or that a dictionary written inside it does."""
    if isinstance(owner, Array):
        children = list(owner.as_list())
    elif isinstance(versions := owner.get("/EF"), Dictionary):
        name = str(owner.get("/UF") or owner.get("/F") or "attachment")
        yield from ((name, file) for _, file in versions.items() if isinstance(file, Stream))
        return
    else:
        keys = ("/Names", "/EmbeddedFiles", "/Kids", "/Annots", "/FS", "/AF")
        children = [owner[key] for key in keys if key in owner]
    for child in children:
        if isinstance(child, Dictionary | Array) and not child.is_indirect:
            yield from _file_specifications(child)


def _placements(pdf: pikepdf.Pdf) -> tuple[dict[_Id, int], set[_Id]]:
    """Return the first page of each picture, and the pictures that a view of their page shows in full."""
    pages: dict[_Id, int] = {}
    scans: set[_Id] = set()
    for number, page in enumerate(pdf.pages, 1):
        try:
            if not page.obj.get("/Resources", Dictionary()).get("/XObject"):
                continue
            drawing, box = read_drawing(page), pikepdf.Rectangle(page.cropbox)
            sheet = Sheet((box.llx, box.lly, box.urx, box.ury), 0)
            mosaics = find_mosaics(drawing, sheet)
        except Exception as error:  # its pictures are then scanned like those of no page
            damage_of(error)
            continue
        for picture in drawing.pictures:
            pages.setdefault(picture.image.objgen, number)
        scan = next((mosaic for mosaic in mosaics if mosaic.share > _SCAN_SHARE), None)
        for mosaic in mosaics:
            for _, tile in mosaic.tiles:
                matrix, image = tile.picture.matrix, tile.picture.image
                whole = sheet.share(matrix) * sheet.area >= _ON_PAGE * area_of(matrix)
                if whole and (mosaic is scan or image.get("/ImageMask")):
                    scans.add(image.objgen)
    return pages, scans


def _attachment(file: Object, container: Container) -> Iterator[bytes]:
    if _only_filter(file) == Name.FlateDecode and "/DecodeParms" not in file:  # qpdf would unpack it whole
        return inflated([file.read_raw_bytes()], zlib.MAX_WBITS)
    return iter([file.read_bytes()])


def _picture(image: Object, container: Container) -> list[bytes]:
    """Return a JPEG file as it was inserted, so that its hash is the same, and any other picture as PNG."""
    limits = container.opening.limits
    check_pixels(*size_of(image), limits)
    if _only_filter(image) == Name.DCTDecode and "/Decode" not in image:
        return [image.read_raw_bytes()]
    grey = _grey(image, limits)
    if isinstance(mask := image.get("/SMask"), Stream):
        opacity = cv2.resize(_grey(mask, limits), grey.shape[::-1])
        grey = 255 - cv2.multiply(255 - grey, opacity, scale=1 / 255)  # as on white paper
    return [cv2.imencode(".png", grey, [cv2.IMWRITE_PNG_COMPRESSION, 1])[1].tobytes()]


def _grey(image: Object, limits: Limits) -> Grey:
    try:
        raster = decode_image(image, Geometry(), limits).raster
    except Unfit:  # it could not be written back, which does not matter here
        return np.asarray(pikepdf.PdfImage(image).as_pil_image().convert("L"))  # type: ignore[arg-type]
    return to_grey(raster.samples, raster.colours)


def _only_filter(stream: Object) -> Object | None:
    filters = stream.get("/Filter")
    return filters[0] if isinstance(filters, Array) and len(filters) == 1 else filters
