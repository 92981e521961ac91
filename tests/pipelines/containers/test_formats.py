"""Every kind of container gives its pictures back, byte for byte, whatever it is called."""

import base64
import binascii
import bz2
import gzip
import io
import lzma
import mailbox
import plistlib
import re
import struct
import zipfile
import zlib
from urllib.parse import quote

import compressed_rtf
import inflate64
import numpy as np
import openpyxl
import openpyxl.drawing.image
import pikepdf
import pyarrow as pa
import pytest
from packing import (
    compound_file,
    data_url,
    encoded,
    mbox,
    message,
    noise,
    seven_zipped,
    tarred,
    walked,
    zipped,
)
from PIL import Image

from coremark_pipelines.containers import members
from coremark_pipelines.containers.formats import encoded_text, mail
from coremark_pipelines.containers.streams import chunks_of

PNG, JPEG = encoded(noise()), encoded(noise(1), "JPEG")
BOTH = {"a/one.png": PNG, "два.jpg": JPEG}
BITMAP = encoded(noise(), "BMP")
URL = data_url(PNG)
JOINED = JPEG + zipped({"x": PNG})


def deflate64_zip():
    deflater = inflate64.Deflater()
    packed = deflater.deflate(PNG) + deflater.flush()
    return (
        struct.pack("<4sHHH4xIIIHH", b"PK\3\4", 21, 0, 9, zlib.crc32(PNG), len(packed), len(PNG), 1, 0)
        + b"x"
        + packed
        + b"PK\1\2"
    )


def workbook():
    book = openpyxl.Workbook()
    book.active.add_image(openpyxl.drawing.image.Image(io.BytesIO(PNG)))
    book.save(file := io.BytesIO())
    return file.getvalue()


def old_workbook():
    pieces = [PNG[at : at + 8224] for at in range(0, len(PNG), 8224)]
    records = (struct.pack("<HH", 0x3C if n else 0xEB, len(each)) + each for n, each in enumerate(pieces))
    return compound_file({"Workbook": b"".join(records)})


def outlook_message():
    def attachment(name, key, value):
        return {"__substg1.0_3707001F": name.encode("utf-16-le"), f"__substg1.0_3701{key}": value}

    inner = {"__attach_version1.0_#00000000": attachment("два.jpg", "0102", JPEG)}
    return compound_file(
        {
            "__substg1.0_1000001F": "The body".encode("utf-16-le"),
            "__attach_version1.0_#00000000": attachment("one.png", "0102", PNG),
            "__attach_version1.0_#00000001": attachment("Fwd", "000D", inner),
        }
    )


def packaged_object():
    native = b"\2\0one.png\0C:\\one.png\0\0\0\3\0\2\0\0\0x\0" + struct.pack("<I", len(PNG)) + PNG
    return compound_file({"\1Ole10Native": struct.pack("<I", len(native)) + native})


def winmail(*attributes):
    packed = (struct.pack("<BHHI", 2, key, 6, len(value)) + value + b"\0\0" for key, value in attributes)
    return b"\x78\x9f\x3e\x22\1\0" + b"".join(packed)


def mapi(*properties):
    """Return a list of properties. Each is a tag, a type and a value. A number and a named one go first."""
    others = struct.pack("<HHI", 3, 0x3705, 1) + struct.pack(
        "<HH16xII6s2xII", 0x1003, 0x8001, 1, 6, b"x", 1, 7
    )
    packed = (
        struct.pack("<HHII", kind, tag, 1, len(value)) + value + bytes(-len(value) % 4)
        for tag, kind, value in properties
    )
    return struct.pack("<I", len(properties) + 2) + others + b"".join(packed)


def web_archive(body=PNG, *headers, kind="response", url="one.png?v=2"):
    chunked = b"".join(b"%x\r\n%s\r\n" % (len(each), each) for each in (body[:99], body[99:], b""))
    first = "HTTP/1.1 200 OK" if kind == "response" else "POST / HTTP/1.1"
    blocks = [
        ("request", b"GET /one.png HTTP/1.1\r\n\r\n"),
        (kind, "\r\n".join([first, *headers, "Transfer-Encoding: chunked\r\n\r\n"]).encode() + chunked),
    ]
    header = (
        "WARC/1.1\r\nWARC-Type: {}\r\nWARC-Target-URI: http://example.org/{}\r\nContent-Length: {}\r\n\r\n"
    )
    return b"".join(
        gzip.compress(header.format(kind, url, len(each)).encode() + each + b"\r\n\r\n")
        for kind, each in blocks
    )


def uuencoded(content, **options):
    lines = (binascii.b2a_uu(content[at : at + 45], **options) for at in range(0, len(content), 45))
    return b"begin 644 one.png\n" + b"".join(lines) + b"`\nend\n"


def signed():
    """A signed envelope as a streaming writer makes it: of unstated lengths, with its content in pieces."""
    head = bytes.fromhex("308006092a864886f70d010702a08030800201013100308006092a864886f70d010701a0802480")
    return (
        head
        + b"".join(b"\4\x82" + struct.pack(">H", len(each)) + each for each in (PNG[:999], PNG[999:]))
        + bytes(12)
    )


def mhtml():
    head = "From: <Saved by Blink>\nContent-Type: multipart/related;\n\tboundary=B\n\n--B\n"
    part = "Content-Transfer-Encoding: base64\nContent-Location: http://example.org/one.png\n\n"
    return f"{head}Content-Type: image/png\n{part}".encode() + base64.encodebytes(PNG) + b"\n--B--\n"


RTF = b"{\\rtf1{\\pict\\pngblip\\pich120 " + PNG.hex("\n", 40).encode() + b"}}"
FORM = (
    b'--B\r\nContent-Disposition: form-data; filename="one.png"\r\nContent-Type: image/png\r\n\r\n%s\r\n--B--'
    % PNG
)
SAFARI = {
    "WebMainResource": {},
    "WebSubresources": [{"WebResourceData": PNG, "WebResourceURL": "http://example.org/one.png"}],
}
MAIL = message({"one.png": PNG, "fwd.eml": message({"два.jpg": JPEG})})
IN_MAIL = {"one.png": PNG, "fwd.eml/два.jpg": JPEG}
CASES = {
    **{f"zip {n}": (lambda n=n: zipped(BOTH, n), BOTH) for n in (0, 8, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)},
    "zip deflate64": (deflate64_zip, {"x": PNG}),
    "self-extracting zip": (lambda: b"MZ" + bytes(5000) + zipped(BOTH), BOTH),
    "zip after a picture": (lambda: JOINED, {None: JOINED, "x": PNG}),
    **{f"tar {kind}": (lambda kind=kind: tarred(BOTH, kind), BOTH) for kind in ("", "gz", "bz2", "xz")},
    **{
        f"tar {kind}": (lambda kind=kind: pa.compress(tarred(BOTH), kind, asbytes=True), BOTH)
        for kind in ("zstd", "lz4")
    },
    "gzip": (lambda: gzip.compress(PNG), {"file": PNG}),
    "lzma in bzip2": (lambda: bz2.compress(lzma.compress(PNG, lzma.FORMAT_ALONE)), {"file": PNG}),
    "7z": (lambda: seven_zipped(BOTH), BOTH),
    "nested": (lambda: tarred({"a.7z": seven_zipped({"b": zipped({"c": PNG})})}, "gz"), {"a.7z/b/c": PNG}),
    "xlsx": (workbook, {"xl/media/image1.png": PNG}),
    "odt": (
        lambda: zipped({"mimetype": b"x", "content.xml": b"<a/>", "Pictures/1": PNG}),
        {"Pictures/1": PNG},
    ),
    "doc": (
        lambda: compound_file({"Data": b"\xff\xd8\xff\xe0" + JPEG + bytes(9) + PNG + b"IEND"}),
        {"Data/picture 1.jpg": JPEG, "Data/picture 2.png": PNG},
    ),
    "xls": (old_workbook, {"Workbook/picture 1.png": PNG}),
    "object": (packaged_object, {"Ole10Native/one.png": PNG}),
    "rtf": (
        lambda: RTF,
        {"object 1/picture 1.png": PNG},
    ),
    "emf": (
        lambda: b"\1\0\0\0" + bytes(36) + b" EMF" + bytes(90) + BITMAP[14:] + bytes(20),
        {"picture 1.bmp": BITMAP},
    ),
    "eml": (MAIL.as_bytes, IN_MAIL),
    "eml with CRLF": (lambda: MAIL.as_bytes().replace(b"\n", b"\r\n"), IN_MAIL),
    "emlx": (lambda: b"%d   \n%s<plist/>" % (len(MAIL.as_bytes()), MAIL.as_bytes()), IN_MAIL),
    "html mail": (lambda: message({}, f'<img src="{URL}">').as_bytes(), {"body.html/inline 1": PNG}),
    "mbox": (lambda: mbox(message({}), MAIL), {f"2.eml/{name}": each for name, each in IN_MAIL.items()}),
    "mbox in zip": (
        lambda: zipped({"Inbox": mbox(message({"x": PNG}), message({"x": JPEG}))}),
        {"Inbox/1.eml/x": PNG, "Inbox/2.eml/x": JPEG},
    ),
    "msg": (outlook_message, {"one.png": PNG, "Fwd/два.jpg": JPEG}),
    "p7m": (signed, {"file": PNG}),
    "msg with a picture in its body": (
        lambda: compound_file({"__substg1.0_10090102": compressed_rtf.compress(RTF, compressed=False)}),
        {"body.rtf/object 1/picture 1.png": PNG},
    ),
    "winmail.dat": (
        lambda: winmail((0x9002, bytes(14)), (0x800F, PNG), (0x8010, b"one.png\0")),
        {"one.png": PNG},
    ),
    "winmail.dat with properties": (
        lambda: winmail(
            (0x9002, bytes(14)),
            (0x8010, b"A~1.ZIP\0"),
            (
                0x9005,
                mapi((0x3701, 0x102, zipped({"x": PNG})), (0x3707, 0x1F, "два.zip".encode("utf-16-le"))),
            ),
            (0x9002, bytes(14)),
            (0x9005, mapi((0x3701, 0x0D, bytes(16) + winmail((0x9002, bytes(14)), (0x800F, JPEG))))),
        ),
        {"два.zip/x": PNG, "attachment/attachment": JPEG},
    ),
    "uuencoded": (lambda: uuencoded(PNG, backtick=True), {"one.png": PNG}),
    "uuencoded in mail, without its last spaces": (
        lambda: b"From: a@example.org\n\nSee:\n" + re.sub(rb" *\n", b"\r\n", uuencoded(PNG + bytes(99))),
        {"body.txt/one.png": PNG + bytes(99)},
    ),
    "html": (
        lambda: f"<p style='background:url({URL})'><img src={data_url(JPEG)}>".encode(),
        {"inline 1": PNG, "inline 2": JPEG},
    ),
    "html in UTF-16": (lambda: f'<img src="{URL}">'.encode("utf-16"), {"inline 1": PNG}),
    "escaped URL": (lambda: f'<img src="{quote(URL, safe=":;,")}">'.encode(), {"inline 1": PNG}),
    "json": (lambda: f'{{"a": "{URL}"}}'.replace("/", "\\/").encode(), {"inline 1": PNG}),
    "flat odt": (lambda: b"<office:binary-data>" + base64.encodebytes(JPEG) + b"</a>", {"inline 1": JPEG}),
    "mhtml": (mhtml, {"one.png": PNG}),
    "webarchive": (lambda: plistlib.dumps(SAFARI, fmt=plistlib.FMT_BINARY), {"one.png": PNG}),
    "warc": (web_archive, {"one.png": PNG}),
    **{
        f"warc in {name}": (
            lambda name=name, body=body: web_archive(body, f"Content-Encoding: {name.partition(' (')[0]}"),
            {"one.png": PNG},
        )
        for name, body in {
            "br": pa.compress(PNG, "brotli", asbytes=True),
            "br (already decoded)": PNG,
            "zstd": pa.compress(PNG, "zstd", asbytes=True),
            "deflate": zlib.compress(PNG),
            "deflate (raw)": zlib.compress(PNG, wbits=-15),
            "Deflate, GZIP": gzip.compress(zlib.compress(PNG)),
        }.items()
    },
    "warc of an upload": (
        lambda: web_archive(FORM, "Content-Type: multipart/form-data; boundary=B", kind="request", url="up"),
        {"up/one.png": PNG},
    ),
}


def pixels(content):
    return np.asarray(Image.open(io.BytesIO(content)).convert("L"))


@pytest.mark.parametrize("case", CASES)
def test_a_container_gives_its_pictures_and_nothing_else(case):
    make, expected = CASES[case]
    assert walked(make()) == expected


@pytest.mark.parametrize("case", CASES)
def test_no_damage_to_a_container_raises_or_leaves_it_without_a_row(case):
    content, random = CASES[case][0](), np.random.default_rng(0)
    for _ in range(3):
        cut, flipped = content[: random.integers(len(content))], bytearray(content)
        for at in (*random.integers(200, size=2), -random.integers(1, 200)):
            flipped[at] = random.integers(256)
        assert walked(cut)
        assert walked(bytes(flipped))


@pytest.mark.parametrize("kind", [mailbox.mbox, mailbox.MMDF, mailbox.Babyl])
def test_mailboxes_of_the_standard_library(kind, tmp_path):
    box = kind(tmp_path / "box")
    for each in (message({"x": PNG}), message({}), message({"x": JPEG})):
        box.add(each.as_bytes())
    box.close()
    assert list(walked((tmp_path / "box").read_bytes()).values()) == [PNG, JPEG]


@pytest.mark.parametrize("size", [7, 100, 1001])
def test_the_size_of_chunks_does_not_matter(size, monkeypatch):
    for module in (encoded_text, mail):
        monkeypatch.setattr(module, "chunks_of", lambda file: chunks_of(file, size))
    for case in ("html", "escaped URL", "flat odt", "uuencoded", "mbox", "mbox in zip"):
        assert walked(CASES[case][0]()) == CASES[case][1]


def test_names_stay_text_and_are_told_apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(UserWarning, match="Duplicate"), zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name in ("../../up.png", "/etc/x", "a", "a", "a (2)"):
            archive.writestr(name, PNG)
    assert list(walked(file.getvalue())) == ["../../up.png", "/etc/x", "a", "a (2)", "a (2) (2)"]
    assert members.Names().unique("caf\udce9").encode() == b"caf\\udce9"
    assert not list(tmp_path.iterdir())


def test_what_is_no_picture_is_named_unless_it_is_the_containers_own_structure():
    found = walked(zipped({"notes.txt": b"words", "empty.docx": zipped({"[Content_Types].xml": b"<a/>"})}))
    assert [(name, reason.partition(":")[0]) for name, reason in found.items()] == [
        ("notes.txt", "NotADocument"),
        ("empty.docx", "NotADocument"),
    ]
    assert walked(b"<html>Not found</html>", "photo.jpg")[None].startswith(
        "DocumentError: the file is named as JPEG"
    )


def pdf_with(*drawn, attached=None):
    """Return a PDF with a page for each of some pictures: its pixels, and its width on a page of 160."""
    pdf = pikepdf.new()
    for grey, width in drawn:
        image = pdf.make_stream(
            grey.tobytes(), Subtype=pikepdf.Name.Image, Width=grey.shape[1], Height=len(grey)
        )
        image.ColorSpace, image.BitsPerComponent = pikepdf.Name.DeviceGray, 8
        page = pdf.add_blank_page(page_size=(160, 120))
        page.Resources = pikepdf.Dictionary(XObject={"/I": image})
        page.Contents = pdf.make_stream(f"{width} 0 0 {width * 0.75} 0 0 cm /I Do".encode())
    if attached:
        pdf.attachments["more.zip"] = attached
    pdf.save(file := io.BytesIO())
    return file.getvalue()


def test_a_pdf_gives_its_attachments_and_the_pictures_that_its_pages_do_not_show_in_full():
    scan, small, cropped, icon = (*(noise(seed, (240, 320)) for seed in range(3)), noise(3, (30, 40)))
    content = pdf_with((scan, 160), (small, 2), (cropped, 400), (icon, 20), attached=zipped({"x": PNG}))
    found = walked(content)
    assert [name and name.partition(" ")[0] + name[4:6] * name.startswith("page") for name in found] == [
        None,
        "more.zip/x",
        "page 2",
        "page 3",
    ]
    for given, expected in zip(list(walked(content).values())[1:], (noise(), small, cropped), strict=True):
        assert np.array_equal(pixels(given), expected)


def test_a_pdf_that_is_cut_short_gives_the_pictures_before_the_cut():
    content = pdf_with((noise(1, (240, 320)), 160), (noise(2, (240, 320)), 160))
    first = list(walked(content[: len(content) * 3 // 4]).values())[1]
    assert np.array_equal(pixels(first), noise(1, (240, 320)))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (web_archive(PNG[9:], "Content-Encoding: compress", url="x"), "Unopened: the member is packed as"),
        (web_archive(PNG[9:], "Content-Encoding: br", url="x"), "the member is damaged"),
        (web_archive(PNG[9:], "Content-Type: image/png", url="x"), "DocumentError: the file is named as PNG"),
        (web_archive(PNG[9:], "Content-Type: application/x-thing", url="x"), "not an image or a PDF"),
        (winmail((0x9002, bytes(14)), (0x8010, b"one.png\0")), "DocumentError: the file is empty"),
        (winmail((0x9003, mapi((0x1234, 0x77, b"")))), "the winmail.dat file is damaged"),
        (b"From: a\nContent-Type: message/partial; number=2\n\nAAAA", "one part of a split message"),
        (b"From: a\n\n=ybegin line=128 size=9 name=x.jpg\n", "yEnc"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_was_not_understood_is_never_called_empty(content, words):
    (reason,) = walked(content).values()
    assert words in reason
