"""Files that are not documents, are broken, or are past a limit."""

from __future__ import annotations

import io
import json
import shutil
import struct
import subprocess
import sys
import zlib
from contextlib import suppress

import numpy as np
import pillow_heif
import pytest
from image_files import bilevel, grey, opened, saved
from PIL import Image

from coremark_pipelines.documents import DocumentError, NotADocument, open_document
from coremark_pipelines.documents.tiff.directory import Directory, IfdEntry, write_tiff
from coremark_pipelines.options import OpenOptions

pillow_heif.register_heif_opener()

KINDS = ["TIFF", "PNG", "JPEG", "JPEG2000", "WEBP", "AVIF", "HEIF", "GIF", "BMP", "PPM"]
TIFF_CODES = ["group4", "group3", "tiff_lzw", "tiff_adobe_deflate", "packbits", "jpeg"]


def small(kind: str) -> bytes:
    image = Image.fromarray(grey()[:96, :128])
    if kind in TIFF_CODES:
        return saved(image.convert("1") if "group" in kind else image, "TIFF", compression=kind)
    return saved(image, kind, speed=10, enc_params={"preset": "ultrafast"})


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("scans/Thumbs.db", b"\xd0\xcf\x11\xe0", "operating system"),
        ("._page.tif", b"\0\x05\x16\x07\0\x02", "operating system"),
        ("notes.txt", b"P1 is the first page", "text file"),
        ("Report.DOCX", b"PK\x03\x04", "export it as PDF"),
        ("all.zip", b"PK\x03\x04", "unpack it"),
        ("letter.eml", b"From: a@example.org", "mail"),
        ("shot.dng", b"II*\0\x08\0\0\0", "camera raw"),
        ("deed.pdf.p7m", b"MIAGCSqG", "unwrap it first"),
        ("deed.asice", b"PK\x03\x04", "unwrap it first"),
        ("deed.pdf.p7s", b"\x30\x80", "a signature for another file"),
        ("README", b"", "not an image or a PDF"),
    ],
)
def test_other_files_are_skipped_with_a_reason(name, content, reason):
    with pytest.raises(NotADocument, match=reason):
        opened(content, name)


@pytest.mark.skipif(not shutil.which("openssl"), reason="OpenSSL is not installed")
@pytest.mark.parametrize("form", ["DER", "DER -stream", "PEM", "DER | openssl base64"])
def test_the_advice_for_a_signed_envelope_unwraps_it(form, tmp_path):
    def run(command: str) -> None:
        subprocess.run(command, shell=True, cwd=tmp_path, check=True, capture_output=True)

    (tmp_path / "deed").write_bytes(document := b"%PDF-1.4\n" + bytes(range(256)) * 9)
    run("openssl ecparam -genkey -name prime256v1 -out key")
    run("openssl req -x509 -key key -subj /CN=a -out cert")
    run(f"openssl cms -sign -nodetach -binary -in deed -signer cert -inkey key -outform {form} > FILE.p7m")
    envelope = (tmp_path / "FILE.p7m").read_bytes()
    for name, kind in [("deed.pdf.p7m", NotADocument), ("deed", NotADocument), ("deed.pdf", DocumentError)]:
        with pytest.raises(kind, match="a signed envelope: unwrap it first") as refusal:
            opened(envelope, name)
    run(str(refusal.value).split("`")[1])
    assert (tmp_path / "FILE").read_bytes() == document


@pytest.mark.parametrize("name", ["page.jpg", "PAGE.PNG", "page.txt", "page", "a.b/odd [1] *名 é\n.TIF"])
def test_the_content_decides_the_format(name):
    assert np.array_equal(opened(saved("L", "PNG"), name).view(0), grey())


@pytest.mark.parametrize(("content", "cause"), [(b"", "is empty"), (b"<html>404</html>", "holds no image")])
@pytest.mark.parametrize("name", ["a.TIF", "a.jpg", "a.pdf"])
def test_a_documents_extension_on_other_content_is_an_error(name, content, cause):
    with pytest.raises(DocumentError, match=cause):
        opened(content, name)


@pytest.mark.parametrize("kind", KINDS + TIFF_CODES)
def test_a_truncated_file_says_so(kind, capfd):
    whole = small(kind)
    for size in (len(whole) // 2, len(whole) - 40):
        for decode in ("page", "view"):
            with pytest.raises(DocumentError, match="truncated"):
                getattr(opened(whole[:size]), decode)(0)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("code", TIFF_CODES)
def test_a_short_strip_in_a_whole_tiff_is_refused(code):
    whole = small(code)
    (size,) = Image.open(io.BytesIO(whole)).tag_v2[279]
    entry = struct.pack("<HHI", 279, 4, 1)
    with pytest.raises(DocumentError, match=r"truncated|corrupt"):
        opened(whole.replace(entry + struct.pack("<I", size), entry + struct.pack("<I", size // 2))).page(0)


def test_a_flipped_bit_in_a_png_is_corruption():
    content = bytearray(small("PNG"))
    content[300] ^= 1
    with pytest.raises(DocumentError, match=r"corrupt .*checksum"):
        opened(bytes(content)).page(0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["WEBP", "AVIF", "HEIF"])  # the fuzzer has the others
def test_damage_anywhere_gives_a_page_or_a_reason(kind, capfd):
    whole, random = small(kind), np.random.default_rng(0)
    for _ in range(25):
        content = np.frombuffer(whole, np.uint8).copy()
        content[random.integers(-120, 200, 2)] = random.integers(0, 256, 2)  # headers are at either end
        with suppress(DocumentError, NotADocument):
            document = opened(content.tobytes(), max_pixels=100_000)
            assert document.view(0).dtype == np.uint8
    assert capfd.readouterr().err == ""


def test_a_fault_of_the_storage_is_not_blamed_on_the_file():
    class Failing(io.BytesIO):
        def read(self, size=-1):
            if size == -1:
                raise TimeoutError
            return super().read(size)

    with pytest.raises(TimeoutError):
        open_document(Failing(small("PNG")), "a.png", OpenOptions()).page(0)


@pytest.mark.parametrize("kind", KINDS)
def test_the_limits_on_pixels_and_bytes_name_their_option(kind):
    content = small(kind)
    assert opened(content, max_pixels=96 * 128, max_file_bytes=len(content)).page_count == 1
    with pytest.raises(DocumentError, match=r"128 x 96 pixels.*--max-pixels"):
        opened(content, max_pixels=96 * 128 - 1)
    with pytest.raises(DocumentError, match="--max-file-bytes"):
        opened(content, max_file_bytes=len(content) - 1)


def test_the_limit_on_pages():
    content = saved(bilevel(), "TIFF", save_all=True, append_images=[bilevel()] * 2)
    assert opened(content, max_pages=3).page_count == 3
    with pytest.raises(DocumentError, match="--max-pages"):
        opened(content, max_pages=2)


def blank_fax(width: int, height: int, pages: int = 1) -> bytes:
    tags = (
        Directory("<", {})
        .with_numbers(256, [width], IfdEntry.LONG)
        .with_numbers(257, [height], IfdEntry.LONG)
    )
    return write_tiff([(tags.with_numbers(259, [4]), [b"\xff" * (height // 8 + 1)])] * pages)


CAPPED = """
import json, pathlib, resource, sys
import psutil
from coremark_pipelines.documents import DocumentError, open_document
from coremark_pipelines.documents.formats import bmp, gif, jpeg2000_file, jpeg_file, lossy, png, pnm
from coremark_pipelines.documents.tiff import tiff_file
from coremark_pipelines.options import OpenOptions

resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + (100 << 20), -1))
resource.setrlimit(resource.RLIMIT_CPU, (int(sum(psutil.Process().cpu_times()[:2])) + 5, -1))
reasons = {}
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        open_document(path.open("rb"), path.name, OpenOptions()).page(0)
    except DocumentError as error:
        reasons[path.stem] = str(error).split()[-1]
print(json.dumps(reasons))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on address space")
def test_huge_files_are_refused_under_a_cap_on_memory_and_time(tmp_path):
    side = 60_000
    header = b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0)
    bombs = {
        "tiff": blank_fax(side, side),
        "png": small("PNG")[:12] + header + struct.pack(">I", zlib.crc32(header)) + small("PNG")[33:],
        "jpeg": small("JPEG").replace(struct.pack(">HH", 96, 128), struct.pack(">HH", side, side), 1),
        "jp2": small("JPEG2000").replace(struct.pack(">II", 128, 96), struct.pack(">II", side, side)),
        "bmp": small("BMP").replace(struct.pack("<II", 128, 96), struct.pack("<II", side, side), 1),
        "gif": small("GIF").replace(struct.pack("<HH", 128, 96), struct.pack("<HH", side, side)),
        "webp": small("WEBP").replace(struct.pack("<HH", 128, 96), struct.pack("<HH", 16383, 16383), 1),
        "pnm": b"P5 60000 60000 255\n",
    }
    for name, content in (bombs | {"long": blank_fax(8, 8, 10_001), "large": small("PNG")}).items():
        (tmp_path / name).write_bytes(content)
    with (tmp_path / "large").open("r+b") as file:
        file.truncate(2_000_000_001)  # sparse
    reasons = json.loads(subprocess.check_output([sys.executable, "-c", CAPPED, tmp_path]))
    assert reasons == dict.fromkeys(bombs, "--max-pixels") | {
        "long": "--max-pages",
        "large": "--max-file-bytes",
    }


def test_a0_at_300_dpi_passes():
    page = opened(blank_fax(9933, 14043)).page(0)
    assert page.grey.shape == (14043, 9933)
    assert page.grey.min() == 255
