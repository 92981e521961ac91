"""The file around the pages: what it keeps, what it drops, its passwords and its faults."""

from __future__ import annotations

import io
import zlib
from concurrent.futures import ThreadPoolExecutor

import pikepdf
import pytest
from image_files import BOB
from pdf_files import SIZE, Builder, distance, mark, opened, shown, text
from pikepdf import Dictionary, Name

from coremark_pipelines.documents import DocumentError


def letter() -> Builder:
    return Builder().page(text())


def read(content: bytes, password: str = "") -> pikepdf.Pdf:
    return pikepdf.open(io.BytesIO(content), password=password)


def all_data(content: bytes) -> bytes:
    with read(content) as pdf:
        streams = (each for each in pdf.objects if isinstance(each, pikepdf.Stream) and "/Width" not in each)
        return content + b"".join(each.read_bytes() for each in streams)


def with_field(file: Builder, **entries) -> Builder:
    look = file.stream(b"0 0 1 rg 0 0 50 12 re f", "/Subtype /Form /BBox [0 0 50 12]")
    entries |= {"Subtype": Name.Widget, "T": "name", "Rect": [10, 5, 60, 17], "AP": {"/N": look}, "F": 4}
    field = file.pdf.make_indirect(Dictionary(**entries))
    file.pdf.pages[0].Annots, file.pdf.Root.AcroForm = [field], Dictionary(Fields=[field])
    return file


def test_boxes_links_bookmarks_fields_and_metadata_are_kept():
    file = with_field(letter().page(text(1), TrimBox=[2, 2, 198, 108]), FT=Name.Tx, V="Smith")
    link = Dictionary(Subtype=Name.Link, Rect=[0, 0, 9, 9], Dest=[file.pdf.pages[1].obj, Name.Fit])
    file.pdf.pages[0].Annots.append(link)
    file.pdf.docinfo.Title = "Minutes"
    with file.pdf.open_outline() as outline:
        outline.root.append(pikepdf.OutlineItem("Second", 1))
    marked = mark(file.saved())
    assert marked.warnings == ()
    with read(marked.content) as copy, copy.open_outline() as outline:
        first, second = copy.pages
        assert (list(first.MediaBox), list(second.TrimBox)) == ([0, 0, *SIZE], [2, 2, 198, 108])
        assert first.Annots[1].Dest[0].objgen == outline.root[0].destination[0].objgen == second.objgen
        assert first.Annots[0].objgen == copy.Root.AcroForm.Fields[0].objgen
        assert (first.Annots[0].V, copy.docinfo.Title) == ("Smith", "Minutes")
        assert copy.check_pdf_syntax() == []


def test_an_annotation_is_in_the_appearance_and_not_in_the_mask():
    file = with_field(letter())
    file.pdf.pages[0].Annots[0].Subtype = Name.Stamp
    page = mark(file.saved()).page
    assert page.appearance[-80, 200] < 100 < page.grey[-80, 200]


@pytest.mark.parametrize("drawn", [True, False], ids=["with an appearance", "without"])
def test_the_value_of_a_field_shows_but_does_not_change_the_page_id(drawn):
    def filled(value: str) -> bytes:
        file = Builder().page(text())
        entries = f"/Subtype /Widget /FT /Tx /T (case) /V ({value}) /DA (/F 9 Tf 0 g) /Rect [9 2 99 16]"
        field = file.pdf.make_indirect(pikepdf.Object.parse(f"<< {entries} >>".encode()))
        if drawn:
            shown = f"BT /F 9 Tf 2 3 Td ({value}) Tj ET".encode()
            field.AP = Dictionary(N=file.stream(shown, "/Subtype /Form /BBox [0 0 90 14]"))
            field.AP.N.Resources = file.resources
        file.pdf.pages[0].Annots, file.pdf.Root.AcroForm = (
            [field],
            Dictionary(Fields=[field], DR=file.resources),
        )
        return file.saved()

    one, other = mark(filled("Case 4417")), mark(filled("Case 9"))
    assert one.analyses[0].page_id == other.analyses[0].page_id
    assert (one.page.unannotated[-100:].min(), one.page.appearance[-100:].min()) == (255, 0)
    with opened(one.content) as copy:
        assert copy.view(0)[-80:].min() == 0


def test_copies_depend_on_the_recipient_alone_even_across_threads():
    source = letter().page(text(1)).saved()
    expected = mark(source).content
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda _: mark(source).content, range(4))) == {expected}
    assert mark(source, BOB).content != expected


def test_one_opening_makes_many_copies():
    with opened(letter().saved()) as document:
        assert document.assemble([b""]) == document.assemble([document.page(0).encode(None)])


@pytest.mark.parametrize("revision", [3, 4, 6])
@pytest.mark.parametrize("given", ["reader", "owner"])
def test_a_copy_is_as_protected_as_its_source(revision, given):
    allow = pikepdf.Permissions(extract=False, print_highres=False)
    modern = revision > 3
    lock = pikepdf.Encryption("owner", "reader", revision, allow, aes=modern, metadata=modern)
    source = letter().saved(encryption=lock)
    marked = mark(source, password=given)
    assert marked.analyses[0] is not None
    with pytest.raises(pikepdf.PasswordError):
        read(marked.content)
    with read(source, "owner") as before, read(marked.content, "owner") as after:
        assert after.owner_password_matched
        assert (after.allow, after.encryption.R) == (before.allow, revision)
    assert distance(shown(marked.content, password="reader"), shown(source, password="reader")) < 40


@pytest.mark.parametrize("given", [None, "for another file"])
def test_a_file_with_only_an_owner_password_opens_and_keeps_its_restrictions(given):
    lock = pikepdf.Encryption(owner="owner", user="", allow=pikepdf.Permissions(extract=False))
    with read(mark(letter().saved(encryption=lock), password=given).content) as copy:
        assert (copy.is_encrypted, copy.allow.extract) == (True, False)


@pytest.mark.parametrize(("given", "said"), [(None, "a password is needed"), ("guess", "does not open it")])
def test_a_missing_or_wrong_password_is_named(given, said):
    with pytest.raises(DocumentError, match=said) as caught:
        opened(letter().saved(encryption=pikepdf.Encryption(owner="o", user="u")), given)
    assert "guess" not in str(caught.value)


def test_a_signature_is_removed_with_a_warning():
    file = with_field(letter(), FT=Name.Sig, V=Dictionary(ByteRange=[0, 1, 2, 3], Contents=b"seal"))
    marked = mark(file.saved())
    assert ["voids its digital signature" in warning for warning in marked.warnings] == [True]
    with read(marked.content) as copy:
        assert "/V" not in copy.Root.AcroForm.Fields[0]
    assert mark(with_field(letter(), FT=Name.Sig).saved()).warnings == ()


def attach(file: Builder) -> None:
    file.pdf.attachments["original.docx"] = pikepdf.AttachedFileSpec(file.pdf, b"clean words")


def pin(file: Builder) -> None:
    spec = Dictionary(F="original.docx", EF={"/F": file.stream(b"clean words")})
    file.pdf.pages[0].Annots = [Dictionary(Subtype=Name.FileAttachment, Rect=[0, 0, 9, 9], FS=spec)]


def xfa(file: Builder) -> None:
    file.pdf.Root.AcroForm = Dictionary(Fields=[], XFA=file.stream(b"clean words"))


def hybrid(file: Builder) -> None:
    file.pdf.trailer.AdditionalStreams = [Name("/application"), file.stream(b"clean words")]


def artwork(file: Builder) -> None:
    file.pdf.pages[0].PieceInfo = {"/Illustrator": {"/Private": file.stream(b"clean words")}}


@pytest.mark.parametrize(
    ("add", "said"),
    [(attach, "attached"), (pin, "attached"), (xfa, "XFA"), (hybrid, "editable"), (artwork, "editable")],
)
def test_unmarked_content_beside_the_pages_is_left_out_with_a_warning(add, said):
    add(file := letter())
    marked = mark(source := file.saved())
    assert b"clean words" in all_data(source)
    assert b"clean words" not in all_data(marked.content)
    assert [said in warning for warning in marked.warnings] == [True]


def test_a_thumbnail_in_the_metadata_is_dropped():
    file, xmp = letter(), b"<x><dc:title>Minutes</dc:title><xmp:Thumbnails>picture</xmp:Thumbnails></x>"
    file.pdf.Root.Metadata = file.stream(xmp, "/Type /Metadata /Subtype /XML")
    with read(mark(file.saved(fix_metadata_version=False)).content) as copy:
        assert copy.Root.Metadata.read_bytes() == b"<x><dc:title>Minutes</dc:title></x>"


def with_root(**entries) -> bytes:
    xfa(file := letter())
    for key, value in entries.items():
        file.pdf.Root[f"/{key}"] = value
    return file.saved()


def with_contents(data: bytes) -> bytes:
    file = letter()
    file.pdf.pages[0].Contents = file.stream(data, "/Filter /FlateDecode")
    return file.saved()


def with_certificate() -> bytes:
    return letter().saved(encryption=pikepdf.Encryption(owner="o")).replace(b"/Standard", b"/Adobe.PS")


def with_lost_key() -> bytes:
    """qpdf reads on to the form, and PDFium does not."""
    return Builder().form("/X", "0 0 99 99 re f").page("/X Do").saved().replace(b"/Font <<", b"-1    <<")


def endless() -> bytes:
    file = Builder().form("/X0", "q Q " * 1000)
    for depth in range(1, 5):
        file.form(f"/X{depth}", f"/X{depth - 1} Do " * 20)
    return file.page("/X4 Do").saved()


REFUSED = {
    "cut in half": (lambda: letter().saved()[:600], "truncated"),
    "cut after its first page": (lambda: letter().page(text(1)).saved(linearize=True)[:-500], "truncated"),
    "cut in an update": (lambda: letter().saved() + b"9 0 obj\n<< /Le", "truncated"),
    "cut and padded": (lambda: letter().saved()[:600] + bytes(200_000), "truncated"),
    "no objects": (lambda: b"%PDF-1.7\nwords\n%%EOF\n", "corrupt"),
    "no pages": (lambda: Builder().saved(), "no pages"),
    "garbled page": (lambda: with_contents(b"not deflated"), "corrupt"),
    "half a page": (lambda: with_contents(zlib.compress(text().encode())[:120]), "corrupt"),
    "read in two ways": (with_lost_key, "once repaired"),
    "box read in two ways": (lambda: letter().saved().replace(b"[ 0 0 200", b"[/X 0 200"), "once repaired"),
    "portfolio": (lambda: with_root(Collection=Dictionary()), "portfolio"),
    "dynamic form": (lambda: with_root(NeedsRendering=True), "dynamic XFA"),
    "certificate": (with_certificate, "certificate"),
    "endless": (endless, "drawing operations"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_a_file_that_cannot_be_marked_gives_the_cause(kind, monkeypatch, capfd):
    monkeypatch.setattr("coremark_pipelines.documents.pdf.content.MAX_OPERATIONS", 10_000)
    make, cause = REFUSED[kind]
    with pytest.raises(DocumentError, match=cause) as caught:
        mark(make())
    assert "0x" not in str(caught.value)
    assert capfd.readouterr().err == ""


def test_too_many_pages_are_refused_on_opening():
    with pytest.raises(DocumentError, match="--max-pages"):
        opened(letter().page("").page("").saved(), max_pages=2)


@pytest.mark.parametrize("padding", [b"\0", b" ", b"\xff", b"\r\n", b"x7 "])
def test_padding_after_the_end_is_left_out(padding):
    source = letter().saved()
    padded = mark(source + padding * 131_072)
    assert (padded.content, padded.warnings) == (mark(source).content, ())


def test_a_suspect_portfolio_can_be_viewed():
    with opened(with_root(Collection=Dictionary())) as document:
        assert document.view(0).min() == 0


def test_a_wrong_cross_reference_table_is_mended_with_a_warning():
    marked = mark(letter().saved().replace(b"startxref\n", b"startxref\n1") + b"\0" * 3000)
    assert marked.analyses[0] is not None
    assert ["was repaired" in warning for warning in marked.warnings] == [True]


def test_a_form_that_draws_itself_ends():
    assert mark(Builder().form("/X", "/X Do").page(text() + "/X Do").saved()).analyses[0] is not None
