"""However Ann's copy is hidden in a file, one of the file's views shows her strokes."""

from __future__ import annotations

import base64
import io
import shutil
import struct
import subprocess
import tempfile
import zipfile
import zlib
from functools import cache
from pathlib import Path

import cv2
import imagecodecs
import numpy as np
import pikepdf
import pytest
import tifffile
from image_files import ANN, KEY
from pdf_files import SIZE, Builder, mark, place, shown, text
from pdf_fonts import simple_font
from pikepdf import Dictionary, Name, Object
from PIL import Image, PngImagePlugin

from coremark_core.keys import fingerprint
from coremark_core.outlines.outline import CURVE, LINE
from coremark_pipelines.analysis import record_of
from coremark_pipelines.containers.views import ViewKind, views
from coremark_pipelines.documents.pdf.live.probing import probe
from coremark_pipelines.index.lone_page import measure_page
from coremark_pipelines.options import Limits, OpenOptions

BLANK = np.full((550, 1000), 255, np.uint8)


@cache
def anns():
    return mark(simple_font(Builder(), "CFF").page(text(lines=6)).saved())


@cache
def reference():
    return record_of(anns().page, anns().analyses[0]).reference


@cache
def her_page():
    return shown(anns().content, dpi=360)[..., 0].copy()


def listed(content, name="file", as_opened=False, **limits):
    return list(views(io.BytesIO(content), name, OpenOptions(Limits(**limits)), as_opened=as_opened))


def her_share(picture):
    """Return the share of Ann's carriers that a picture shows as hers."""
    analysis = anns().analyses[0]
    seen = measure_page(picture, analysis.page_id, reference())
    if seen is None:
        return 0
    bits = fingerprint(KEY, analysis.page_id, ANN, len(analysis.carriers))[seen.carrier]
    return np.sum(np.where(bits, seen.value, -seen.value) > 0) / len(analysis.carriers)


def memo(drawing: str = "", **entries) -> Builder:
    """Return a page of other text above `drawing`, which may use Ann's page as the form /A."""
    file = simple_font(Builder(), "TrueType")
    with pikepdf.open(io.BytesIO(anns().content)) as copy:
        file.add("/XObject", "/A", file.pdf.copy_foreign(copy.pages[0].as_form_xobject()))
        for each in file.pdf.objects:  # a foreign stream is otherwise read only when it is written
            if isinstance(each, pikepdf.Stream):
                each.write(each.read_bytes())
    file.add("/ExtGState", "/Clear", "<< /ca 0 >>").add("/ExtGState", "/Lighten", "<< /BM /Lighten >>")
    file.image("/White", np.full((2, 2), 255, np.uint8))
    return file.page(text(7, at=(10, 200)) + drawing, (SIZE[0], 2 * SIZE[1]), **entries)


def without_her(file: Builder) -> Object:
    form = file.resources.XObject.A
    del file.resources.XObject["/A"]
    return form


def on_a_layer():
    file = memo("/A Do")
    layer = file.resources.XObject.A.OC = file.pdf.make_indirect(Dictionary(Type=Name.OCG, Name="draft"))
    file.pdf.Root.OCProperties = Dictionary(OCGs=[layer], D=Dictionary(OFF=[layer]))
    return file.saved()


def in_an_annotation(state: str, flags: int):
    file = memo()
    form = without_her(file)
    appearance = Dictionary({state: Dictionary(Other=form) if state == "/D" else form})
    file.pdf.pages[0].Annots = [Dictionary(Subtype=Name.Stamp, Rect=[0, 0, 9, 5], F=flags, AP=appearance)]
    return file.saved()


def in_a_pattern():
    file = memo("/Pattern cs /P scn 0 0 9 9 re f")
    tile = file.stream(
        b"/A Do", "/PatternType 1 /PaintType 1 /TilingType 1 /BBox [0 0 9 9] /XStep 9 /YStep 9"
    )
    tile.Resources = Dictionary(XObject={"/A": without_her(file)})
    return file.add("/Pattern", "/P", tile).saved()


def in_a_soft_mask():
    file = memo("/Masked gs 0 0 9 9 re f")
    mask = Dictionary(S=Name.Alpha, G=without_her(file))
    return file.add("/ExtGState", "/Masked", Dictionary(SMask=mask)).saved()


def deeply_nested():
    file = memo("/N45 Do").form("/N0", "/A Do")
    for depth in range(45):
        file.form(f"/N{depth + 1}", f"/N{depth} Do")
    return file.saved()


def on_a_deleted_page():
    pdf = pikepdf.open(io.BytesIO(anns().content))
    page = pdf.pages[0].obj
    pdf.Root.Kept = pdf.make_indirect(Dictionary(Contents=page.Contents, Resources=page.Resources))
    page.Contents, page.Resources = pdf.make_stream(b""), Dictionary()
    pdf.save(buffer := io.BytesIO())
    return buffer.getvalue()


def revised():
    """A later revision gives the page other content."""
    before = anns().content
    with pikepdf.open(io.BytesIO(before)) as pdf:
        number, root, size = pdf.pages[0].Contents.objgen[0], pdf.Root.objgen[0], pdf.trailer.Size
    changed = before + b"%d 0 obj <</Length 3>> stream\nq Q\nendstream endobj\n" % number
    table = b"xref\n%d 1\n%010d 00000 n \n" % (number, len(before))
    trailer = b"trailer <</Root %d 0 R /Size %d /Prev %s>>\n" % (root, size, before.split()[-2])
    return changed + table + trailer + b"startxref\n%d\n%%%%EOF\n" % len(changed)


def attached(content: bytes, name: str):
    file = Builder().page(text())
    file.pdf.attachments[name] = pikepdf.AttachedFileSpec(file.pdf, content)
    return file.saved()


def zipped(content: bytes, name: str):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


def pictured(drawing: str, change=lambda file: None):
    file = Builder().image("/I", her_page()).page(drawing)
    change(file)
    return file.saved(fix_metadata_version=False)


def inline_image(pixels):
    data = zlib.compress(pixels.tobytes()).hex()
    return f"BI /W {pixels.shape[1]} /H {len(pixels)} /BPC 8 /CS /G /F [/AHx /Fl] ID {data}> EI "


def in_strips():
    file, drawing = Builder(), ""
    for number, top in enumerate(range(0, len(her_page()), 10)):
        file.image(f"/S{number}", her_page()[top : top + 10])
        drawing += f"q 200 0 0 2 0 {108 - 2 * number} cm /S{number} Do Q "
    return file.page(drawing + "1 g 0 0 200 110 re f").saved()


@cache
def her_letters():
    """Return each of her letters as operators, each with its points, from the top left of the page."""
    page, letters = anns().page, []
    with pikepdf.open(io.BytesIO(anns().content)) as pdf:
        shows = (each.operands[0] for each in pikepdf.parse_content_stream(pdf.pages[0], "TJ"))
        data = b"".join(bytes(item) for each in shows for item in each)
        codes = [data[at : at + 2] for at in range(0, len(data), 2)]
        distinct = sorted(set(codes))
        glyphs = dict(zip(distinct, probe(pdf, pdf.pages[0].Resources.Font.F, distinct), strict=True))
    for code, origin in zip(codes, (page._setting.origins + 0.5) * 72 / page.dpi[0], strict=True):
        outline = glyphs[code].outline
        points = np.split(origin + outline.points / (100, -100), np.cumsum(np.maximum(outline.kinds, 1)))
        steps = [{CURVE: "c", LINE: "l"}.get(kind, "m") for kind in outline.kinds.tolist()]
        letters += [list(zip(steps, points, strict=False))] * bool(steps)
    return letters


def spelled(points):
    return " ".join(f"{each:.3f}" for each in points.flat)


def outlines(matrix="1 0 0 -1 0 110", letters=None):
    """Her glyphs have become paths, as when a page goes through a drawing program."""
    paths = (
        " ".join(f"{spelled(points)} {step}" for step, points in each) for each in her_letters()[:letters]
    )
    return f"q {matrix} cm {' f '.join(paths)} f Q "


def svg(letters=None, more=""):
    """Each letter is defined once and used elsewhere, as converters do it."""
    paths = (
        " ".join(f"{step.upper()}{spelled(points)}" for step, points in each)
        for each in her_letters()[:letters]
    )
    defined = [f'<path id="g{n}" transform="translate({-n})" d="{each}"/>' for n, each in enumerate(paths)]
    used = "".join(f'<use href="#g{n}" x="{n}"/>' for n in range(len(defined)))
    return f'<svg><defs>{"".join(defined)}</defs><g transform="scale(.1)">{used}</g>{more}</svg>'.encode()


def office_shapes():
    tags, point = {"m": "moveTo", "l": "lnTo", "c": "cubicBezTo"}, '<pt x="{:.0f}" y="{:.0f}"/>'
    steps = (
        f"<{tags[step]}>{''.join(point.format(*xy) for xy in points * 1000)}</{tags[step]}>"
        for each in her_letters()
        for step, points in each
    )
    place = '<xfrm><off x="9" y="9"/><ext cx="2540000" cy="1397000"/></xfrm>'
    shape = f'<custGeom><pathLst><path w="200000" h="110000">{"".join(steps)}</path></pathLst></custGeom>'
    return zipped(f'<spPr xmlns="drawingml">{place}{shape}</spPr>'.encode(), "ppt/slides/slide1.xml")


def emf(letters=None):
    def record(kind, body=b""):
        return struct.pack("<II", kind, 8 + len(body)) + body

    records = [
        record(1, bytes(32) + b" EMF" + bytes(44)),
        record(35, struct.pack("<6f", 0.01, 0, 0, 0.01, 0, 0)),
    ]
    for each in her_letters()[:letters]:
        records.append(record(59))
        for step, points in each:
            whole = np.rint(points * 100).astype("<i4")
            curve = bytes(16) + struct.pack("<I", 3) + whole.astype("<i2").tobytes()
            records.append(
                record(88, curve) if step == "c" else record({"m": 27, "l": 54}[step], whole.tobytes())
            )
        records += [record(60), record(62, bytes(16))]
    return b"".join(records)


def layer_block(pixels, order):
    """Return one Photoshop layer, with one channel in run lengths."""
    rows = [imagecodecs.packbits_encode(row.tobytes()) for row in pixels]
    data = struct.pack(f"{order}{1 + len(rows)}H", 1, *map(len, rows)) + b"".join(rows)
    layer = struct.pack(f"{order}h4iHhI12xI", 1, 0, 0, *pixels.shape, 1, 0, len(data), 0) + data
    return struct.pack(f"{order}I", len(layer)) + layer


def psd(layer, flattened):
    layers = layer_block(layer, ">")
    head = struct.pack(">4sH6xHIIHH8xI", b"8BPS", 1, 1, *flattened.shape, 8, 1, len(layers))
    return head + layers + bytes(2) + flattened.tobytes()


def layered_tiff(order):
    key = b"8BIMLayr" if order == ">" else b"MIB8ryaL"
    tag = b"Adobe Photoshop Document Data Block\0" + key + layer_block(her_page(), order)
    tifffile.imwrite(
        buffer := io.BytesIO(), BLANK, byteorder=order, extratags=[(37724, 7, len(tag), tag, True)]
    )
    return buffer.getvalue()


def recoloured(setup):
    white = "<< /FunctionType 2 /Domain [0 1] /C0 [1] /C1 [1] /N 1 >>"
    shading = f"<< /ShadingType 2 /ColorSpace /DeviceGray /Coords [0 0 200 0] /Function {white} >>"
    file = Builder().add("/ExtGState", "/White", f"<< /TR {white} >>")
    file.add("/Pattern", "/P", f"<< /PatternType 2 /Shading {shading} >>")
    tile = "/PatternType 1 /PaintType 1 /TilingType 1 /BBox [0 0 9 9] /XStep 9 /YStep 9 /Resources <<>>"
    file.add("/Pattern", "/Black", file.stream(b"0 g 0 0 9 9 re f", tile))
    return file.page(setup + outlines()).saved()


HAIRLINES = "0 w " + "".join(f"0 {n / 4} m 200 {n / 4} l S " for n in range(440))


def encoded(pixels, kind, **options):
    Image.fromarray(pixels).save(buffer := io.BytesIO(), kind, **options)
    return buffer.getvalue()


def xmp():
    preview = base64.encodebytes(encoded(her_page(), "JPEG", quality=70)).replace(b"\n", b"&#xA;")
    return b"<?xpacket begin?><x:xmpmeta><xmpGImg:image>%s</xmpGImg:image></x:xmpmeta>" % preview


def with_metadata(file):
    file.pdf.Root.Metadata = file.stream(xmp(), "/Type /Metadata /Subtype /XML")
    del file.resources.XObject["/I"]


def as_thumbnail(file):
    file.pdf.pages[0].Thumb = file.resources.XObject.I
    del file.resources.XObject["/I"], file.pdf.pages[0].Thumb["/Subtype"]


def made_clear(file):
    file.resources.XObject.I.SMask = file.image("/M", np.zeros((2, 2), np.uint8)).resources.XObject.M


def jpeg_with_preview():
    segment = b"Exif\0\0II*\0\x08\0\0\0\0\0\0\0\0\0" + encoded(her_page(), "JPEG", quality=60)
    plain = encoded(BLANK, "JPEG")
    return plain[:2] + b"\xff\xe1" + (len(segment) + 2).to_bytes(2) + segment + plain[2:]


def tiff_with(*, sub: bool):
    with tifffile.TiffWriter(buffer := io.BytesIO()) as tiff:
        tiff.write(np.full((1200, 2000), 255, np.uint8), subifds=int(sub), compression="zlib")
        tiff.write(her_page(), subfiletype=1, compression="zlib")
    return buffer.getvalue()


def png_with_xmp():
    info = PngImagePlugin.PngInfo()
    info.add_itxt("XML:com.adobe.xmp", xmp().decode())
    return encoded(BLANK, "PNG", pnginfo=info)


def filmed():
    with tempfile.TemporaryDirectory() as folder:
        writer = cv2.VideoWriter(
            f"{folder}/a.avi", cv2.VideoWriter_fourcc(*"MJPG"), 5, BLANK.shape[::-1], False
        )
        for _ in range(5):
            writer.write(her_page())
        writer.release()
        return Path(folder, "a.avi").read_bytes()


BLACK_SQUARE = "<< /Subtype /Square /Rect [0 0 200 110] /IC [0 0 0] /C [0 0 0] >>"
ROUTES = {
    "cropped": lambda: memo("/A Do", CropBox=[0, 100, 200, 220]).saved(),
    "beyond the media box": lambda: memo("1 0 0 1 900 -900 cm /A Do").saved(),
    "clipped": lambda: memo("0 88 200 20 re W n /A Do").saved(),
    "clipped by a curve": lambda: memo("0 0 m 9 9 9 9 0 20 c W n /A Do").saved(),
    "under a box": lambda: memo("/A Do 0 0 200 110 re f").saved(),
    "under a thick line": lambda: memo("/A Do 110 w 0 55 m 200 55 l S").saved(),
    "under a scribble": lambda: memo(
        "/A Do 0 0 m " + "".join(f"{n % 2 * 200} {n / 3} l " for n in range(330)) + "S"
    ).saved(),
    "under a picture": lambda: memo("/A Do " + place("/White")).saved(),
    "under other text": lambda: memo("/A Do 1 g 0 0 200 110 re f 0 g " + text(9, 6)).saved(),
    "under an annotation": lambda: memo("/A Do", Annots=[Object.parse(BLACK_SQUARE.encode())]).saved(),
    "black on black": lambda: memo("0 0 200 110 re f /A Do").saved(),
    "white on white": lambda: memo("1 g /A Do").saved(),
    "transparent": lambda: memo("/Clear gs /A Do").saved(),
    "blended away": lambda: memo("/Lighten gs /A Do").saved(),
    "on a layer that is off": on_a_layer,
    "tiny": lambda: memo(".03 0 0 .03 9 9 cm /A Do").saved(),
    "squeezed": lambda: memo("1 0 0 .04 0 9 cm /A Do").saved(),
    "outlined and off the page": lambda: Builder().page(outlines("1 0 0 -1 0 0")).saved(),
    "mirrored": lambda: memo("-1 0 0 1 0 0 cm /A Do").saved(),
    "in a white pattern": lambda: recoloured("/Pattern cs /P scn "),
    "on a black pattern": lambda: recoloured("q /Pattern cs /Black scn 0 0 200 110 re f Q "),
    "made white by a transfer function": lambda: recoloured("/White gs "),
    "under hairlines": lambda: Builder().page(outlines() + HAIRLINES).saved(),
    "on hairlines": lambda: Builder().page(HAIRLINES + outlines()).saved(),
    "a scan under hairlines": lambda: pictured(place() + HAIRLINES),
    "in SVG": svg,
    "in a web page": lambda: b"<!doctype html><p>A figure<br>" + svg(),
    "in a slide's shapes": office_shapes,
    "in a Word file's metafile": lambda: zipped(emf(), "word/media/image1.emf"),
    "in an RTF file's metafile": lambda: b"{\\rtf1{\\pict\\emfblip " + emf().hex().encode() + b"}}",
    "in a Photoshop layer": lambda: psd(her_page(), BLANK),
    "in a flattened Photoshop file": lambda: psd(BLANK, her_page()),
    "in a TIFF's layer": lambda: layered_tiff(">"),
    "in a little-endian TIFF's layer": lambda: layered_tiff("<"),
    "in a form that is not drawn": lambda: memo().saved(),
    "in forms nested too deeply": deeply_nested,
    "in a hidden annotation": lambda: in_an_annotation("/N", 2),
    "in a button's other state": lambda: in_an_annotation("/D", 0),
    "in a pattern": in_a_pattern,
    "in a soft mask": in_a_soft_mask,
    "on a deleted page": on_a_deleted_page,
    "in an earlier revision": revised,
    "attached": lambda: attached(anns().content, "plan.pdf"),
    "hidden in an attachment's attachment": lambda: attached(zipped(on_a_layer(), "a.pdf"), "a.zip"),
    "a small picture": lambda: pictured(place(size=(9, 5))),
    "a scan under a box": lambda: pictured(place() + "0 0 200 110 re f"),
    "a scan with a clear mask": lambda: pictured(place(), made_clear),
    "a page's thumbnail": lambda: pictured("", as_thumbnail),
    "a preview in a PDF's metadata": lambda: pictured("", with_metadata),
    "a tiny inline picture": lambda: Builder().page("9 0 0 5 0 0 cm " + inline_image(her_page())).saved(),
    "covered strips": in_strips,
    "a JPEG's preview": jpeg_with_preview,
    "a preview in a PNG's metadata": png_with_xmp,
    "a TIFF's preview": lambda: tiff_with(sub=False),
    "a TIFF's sub-image": lambda: tiff_with(sub=True),
    "erased pixels": lambda: encoded(np.dstack([her_page(), 255 - BLANK]), "PNG"),
    "a picture after the end": lambda: encoded(BLANK, "PNG") + encoded(her_page(), "PNG"),
    "a PDF after the end": lambda: encoded(BLANK, "JPEG") + anns().content,
    "an archive after the end": lambda: encoded(BLANK, "JPEG") + zipped(anns().content, "plan.pdf"),
    "in an attached film": lambda: attached(filmed(), "talk.avi"),
    "in a Word file": lambda: zipped(encoded(her_page(), "PNG"), "word/media/image1.png"),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_view_shows_hidden_strokes(route):
    found = [view for view in listed(ROUTES[route]()) if view.kind != ViewKind.OPENED]
    assert [view.unreadable for view in found] == [None] * len(found)
    assert any(her_share(view.picture) > 0.65 for view in found)


@pytest.mark.parametrize(
    "command",
    [
        "pdftocairo -pdf in.pdf out.pdf",
        "pdftocairo -svg in.pdf out.svg",
        "mutool clean -gggg -s in.pdf out.pdf",
        "mutool draw -o out.svg in.pdf",
    ],
)
def test_strokes_are_found_after_another_program_has_rewritten_the_file(command, tmp_path):
    found = listed(converted(command, ROUTES["under a box"](), tmp_path))
    assert any(her_share(view.picture) > 0.65 for view in found)


def converted(command, content, folder):
    if not shutil.which(command.split()[0]):
        pytest.skip("needs the program")
    (folder / "in.pdf").write_bytes(content)
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return next(folder.glob("out*")).read_bytes()


def test_a_heic_files_thumbnail_is_a_view():
    heif = pytest.importorskip("pillow_heif")
    heif.from_pillow(Image.fromarray(her_page())).save(buffer := io.BytesIO(), quality=70, thumbnails=[800])
    (view,) = listed(buffer.getvalue())
    assert view.picture.shape[1] == 800
    assert her_share(view.picture) > 0.6


@pytest.mark.parametrize("command", ["pdftocairo -eps in.pdf out.eps", "pdftops -eps in.pdf out.eps"])
def test_postscript_is_unreadable_if_it_has_enough_for_a_name(command, tmp_path):
    def reasons(content):
        return [view.unreadable for view in listed(converted(command, content, tmp_path)) if view.unreadable]

    assert "fonts" in reasons(anns().content)[0]
    assert "outlines" in reasons(Builder().page(outlines()).saved())[0]
    assert "picture" in reasons(pictured(place()))[0]
    assert not reasons(Builder().page(outlines(letters=15)).saved())
    assert not reasons(typeset(text(lines=1, width=15)).saved())


def test_text_in_a_drawings_own_fonts_is_unreadable_and_a_logo_or_a_chart_is_nothing():
    label = f"<text>{'Sales by quarter ' * 9}</text>"
    font = "<style>@font-face { src: url(data:font/woff;base64,AAAA) }</style>"
    glyphs = f'<FixedPage><Glyphs FontUri="a.odttf" UnicodeString="{"word " * 9}"/></FixedPage>'
    for content in (svg(1, font + label), zipped(glyphs.encode(), "Pages/1.fpage")):
        assert ["fonts" in view.unreadable for view in listed(content)] == [True]
    for content in (svg(15, label), zipped(emf(15), "word/media/image1.emf"), psd(BLANK[:40, :40], BLANK)):
        assert not listed(content)


def typeset(content: str) -> Builder:
    return simple_font(Builder(), "CFF").image("/I", np.full((2, 2), 200, np.uint8)).page(content)


PLAIN = {
    "text": lambda: typeset(text()).saved(),
    "white text on a dark box": lambda: typeset("0 0 200 110 re f 1 g " + text()).saved(),
    "text over a picture": lambda: typeset(place() + text()).saved(),
    "a scan with recognised text": lambda: pictured(place() + text(setup="3 Tr")),
    "a linearized file": lambda: typeset(text()).saved(linearize=True),
    "a PNG with a clear ground": lambda: encoded(np.dstack([255 - BLANK, 255 - her_page()]), "PNG"),
    "a JPEG": lambda: encoded(her_page(), "JPEG"),
    "a TIFF in JPEG": lambda: encoded(her_page(), "TIFF", compression="jpeg"),
}


@pytest.mark.parametrize("case", PLAIN)
def test_a_plain_file_has_only_its_pages(case):
    assert not listed(content := PLAIN[case]())
    assert [(view.kind, view.page) for view in listed(content, as_opened=True)] == [(ViewKind.OPENED, 1)]


def test_a_page_in_coremarks_own_fonts_is_always_listed():
    (view,) = listed(anns().content)
    assert (view.kind, view.page) == (ViewKind.OPENED, 1)
    assert her_share(view.picture) > 0.8


def test_what_only_others_can_see_is_unreadable():
    locked = Builder().page(text()).saved(encryption=pikepdf.Encryption(user="secret", owner="secret"))
    view = listed(attached(locked, "locked.pdf"))[-1]
    assert view.kind == ViewKind.ATTACHMENT
    assert "encrypted" in view.unreadable
    (view,) = listed(pictured(place(size=(9, 5))), max_pixels=100_000)
    assert "--max-pixels" in view.unreadable


def test_what_nobody_can_see_is_no_view():
    assert not listed(b"a plain note", "note.txt")
    assert not listed(attached(encoded(her_page(), "PNG")[:30], "cut.png"))
    assert not listed(b"%PDF-1.4\nnothing more", "broken.pdf")
