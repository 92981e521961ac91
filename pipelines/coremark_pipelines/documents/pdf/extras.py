"""What a PDF holds beside its pages that could give their content away unmarked, or that marking voids."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

import pikepdf
from pikepdf import Array, Dictionary, Name, Object, Stream

from coremark_pipelines.documents.metadata import clean_xmp
from coremark_pipelines.documents.refusals import unsupported

SIGNED = "marking voids its digital signature, so the copies are unsigned"
ATTACHMENTS = "its attached files would bear no mark, so they are left out of the copies"
XFA = "its XFA form would show the pages unmarked, so the copies keep only the ordinary form fields"
EDITING_DATA = "it holds its editable original, which would bear no mark and is left out of the copies"
UNMARKED_TEXT = "it has text in annotations, form fields, patterns or masks, which bears no mark"

_PASSAGE_BYTES = 200  # less text in one of those is a stamp, a signature or a short answer
_STRING = re.compile(rb"\(((?:[^\\()]|\\.)*+)\)|<([0-9A-Fa-f\s]++)>")
# Thumbnails, other versions of an image, an editor's private data, and associated files.
_SECOND_COPIES = ("/Thumb", "/Alternates", "/PieceInfo", "/AF")


def refuse_shells(pdf: pikepdf.Pdf) -> None:
    """Refuse a PDF whose pages are only a notice, and whose real content lies elsewhere in it."""
    if "/Collection" in pdf.Root:
        raise unsupported("a PDF portfolio", "save the files in it, and mark those")
    if pdf.Root.get("/NeedsRendering") and "/XFA" in _dictionary(pdf.Root, "/AcroForm"):
        raise unsupported("a dynamic XFA form", "print it to PDF, and mark that")


def may_hold_extras(value: Object) -> bool:
    """Whether `remove_extras` has to look at an object."""
    return any(
        each.get("/Type") in (Name.Page, Name.Metadata)
        or any(key in each for key in ("/EF", *_SECOND_COPIES))
        for each in _dictionaries([value])
    )


def remove_extras(pdf: pikepdf.Pdf, holders: Iterable[Object]) -> list[str]:
    """Take them out of an open PDF and its `holders`, and return what its owner should be told."""
    root, form = pdf.Root, _dictionary(pdf.Root, "/AcroForm")
    told = {
        SIGNED: _unsign(root, form),
        ATTACHMENTS: _drop(_dictionary(root, "/Names"), "/EmbeddedFiles") or "/AF" in root,
        XFA: _drop(form, "/XFA"),
        EDITING_DATA: _drop(pdf.trailer, "/AdditionalStreams"),  # LibreOffice's hybrid PDF
    }
    pages = {page.obj.objgen for page in pdf.pages}
    for each in _dictionaries(holders):
        if (
            each.get("/Type") == Name.Page and each.objgen not in pages
        ):  # deleted, but a link still leads to it
            _drop(each, "/Contents", "/Resources")
        if "/EF" in each:  # a file's content, wherever it is referred to from
            told[ATTACHMENTS] |= _drop(each, "/EF", "/RF")
        told[EDITING_DATA] |= "/Illustrator" in _dictionary(each, "/PieceInfo")
        _drop(each, *_SECOND_COPIES)
        if isinstance(each, Stream) and each.get("/Type") == Name.Metadata:
            _clean_metadata(each)
    return [warning for warning, applies in told.items() if applies]


def text_beside_pages(pdf: pikepdf.Pdf) -> list[str]:
    """Return a warning if an annotation, a pattern or a mask draws a passage of text, which is not marked."""
    owners: list[Object] = [
        each for each in pdf.objects if isinstance(each, Stream) and each.get("/PatternType") == 1
    ]
    for page in pdf.pages:
        for annotation in _array(page.obj, "/Annots"):
            if isinstance(annotation, Dictionary):
                for each in _dictionary(annotation, "/AP").values():
                    owners += each.values() if isinstance(each, Dictionary) else [each]
        settings = _dictionary(_dictionary(page.obj, "/Resources"), "/ExtGState").values()
        masks = (_dictionary(each, "/SMask") for each in settings if isinstance(each, Dictionary))
        owners += [mask.G for mask in masks if "/G" in mask]
    seen: set[tuple[int, int]] = set()
    return [UNMARKED_TEXT] * any(_text_bytes(each, seen) >= _PASSAGE_BYTES for each in owners)


def _text_bytes(form: Object, seen: set[tuple[int, int]]) -> int:
    """Return the length of the strings that a form shows, with those of the forms that it names."""
    forms, count = [form], 0
    while forms:
        if not isinstance(form := forms.pop(), Stream) or form.objgen in seen or "/BBox" not in form:
            continue
        seen.add(form.objgen)
        with suppress(pikepdf.PdfError):
            content = form.read_bytes()
            count += sum(len(plain) + len(digits) // 4 for plain, digits in _STRING.findall(content))
            forms += (
                _dictionary(_dictionary(form, "/Resources"), "/XObject").values() if b"Do" in content else []
            )
    return count


def _dictionaries(objects: Iterable[Object]) -> Iterator[Object]:
    """Yield those of the objects that are dictionaries or streams, with their annotations and files."""
    for each in objects:
        if not isinstance(each, Dictionary | Stream):
            continue
        annotations = each.get("/Annots")
        for owner in (each, *(annotations.as_list() if isinstance(annotations, Array) else ())):
            if isinstance(owner, Dictionary | Stream):
                yield owner
                if isinstance(file := owner.get("/FS"), Dictionary):
                    yield file


def _unsign(root: Object, form: Object) -> bool:
    """A void signature would make viewers call the copy tampered with. Its field and its picture stay."""
    signed = "/DocMDP" in _dictionary(root, "/Perms")
    fields: list[tuple[Object, Object | None]] = [(each, None) for each in _array(form, "/Fields")]
    seen = set()
    while fields:
        each, inherited = fields.pop()
        if not isinstance(each, Dictionary) or (each.is_indirect and each.objgen in seen):
            continue
        seen.add(each.objgen)
        kind = each.get("/FT", inherited)
        signed |= kind == Name.Sig and _drop(each, "/V")
        fields += [(kid, kind) for kid in _array(each, "/Kids")]
    _drop(root, "/Perms", "/DSS")
    if signed:
        _drop(form, "/SigFlags")
    return signed


def _clean_metadata(stream: Object) -> None:
    try:
        xmp = stream.read_bytes()
    except pikepdf.PdfError:  # no viewer can read it either
        return
    if (cleaned := clean_xmp(xmp)) != xmp:
        stream.write(cleaned)


def _drop(owner: Object, *keys: str) -> bool:
    present = [key for key in keys if key in owner]
    for key in present:
        del owner[key]
    return bool(present)


def _dictionary(owner: Object, key: str) -> Object:
    return value if isinstance(value := owner.get(key), Dictionary) else Dictionary()


def _array(owner: Object, key: str) -> list[Object]:
    return list(value.as_list()) if isinstance(value := owner.get(key), Array) else []
