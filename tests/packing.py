"""Containers and films for tests, written by the standard library and other packages wherever one can."""

from __future__ import annotations

import base64
import io
import struct
import tarfile
import zipfile
from email.message import EmailMessage

import cv2
import numpy as np
import py7zr
from PIL import Image

from coremark_pipelines.containers import Budget, Leaf, Walker
from coremark_pipelines.options import Limits, OpenOptions


def encoded(pixels, kind="PNG", **settings) -> bytes:
    Image.fromarray(pixels).save(file := io.BytesIO(), kind, **settings)
    return file.getvalue()


def noise(seed=0, shape=(120, 160)):
    return np.random.default_rng(seed).integers(0, 256, shape, np.uint8)


def walked(content: bytes, name="file", password=None, **limits) -> dict[str | None, bytes | str]:
    """Return the bytes of each document in a file by its path, and the reason of all else."""
    opening = OpenOptions(Limits(**limits), password)
    walker, found = Walker(opening, Budget(opening.limits, len(content))), {}

    def take(walk):
        for each in walk:
            if isinstance(each, Leaf):
                each.file.seek(0)
                found[each.position.member] = each.file.read()
                take(walker.appendix(each))
            else:
                found[each.position.member] = f"{type(each.cause).__name__}: {each.cause}"

    take(walker.file(io.BytesIO(content), name))
    return found


class Unseekable(io.BytesIO):
    """A target that makes `zipfile` write each member's sizes after its data, as web servers do."""

    def seek(self, *_):
        raise OSError


def zipped(members: dict[str, bytes], method=zipfile.ZIP_DEFLATED, target=io.BytesIO) -> bytes:
    with zipfile.ZipFile(file := target(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def tarred(members: dict[str, bytes], compression="") -> bytes:
    with tarfile.open(fileobj=(file := io.BytesIO()), mode=f"w:{compression}") as archive:
        for name, content in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return file.getvalue()


def seven_zipped(members: dict[str, bytes], **options) -> bytes:
    with py7zr.SevenZipFile(file := io.BytesIO(), "w", **options) as archive:
        for name, content in members.items():
            archive.writestr(content, name)
    return file.getvalue()


def message(attachments: dict[str, bytes | EmailMessage], html: str | None = None) -> EmailMessage:
    mail = EmailMessage()
    mail["From"], mail["To"], mail["Subject"] = "a@example.org", "b@example.org", "See this"
    mail.set_content("From here on, 12:30 is too late.\nSee the attachment.")
    if html:
        mail.add_alternative(html, "html")
    for name, content in attachments.items():
        kind = ("application", "octet-stream") if isinstance(content, bytes) else ()
        mail.add_attachment(content, *kind, filename=name)
    return mail


def mbox(*messages: EmailMessage) -> bytes:
    return b"".join(
        b"From a@example.org Mon Jan  5 10:00:00 2026\n%s\n" % each.as_bytes() for each in messages
    )


def data_url(content: bytes, kind="image/png") -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def compound_file(tree: dict) -> bytes:
    """Return an OLE file ([MS-CFB]). In the tree, a dictionary is a storage, and bytes are a stream."""
    end, free, size = 0xFFFFFFFE, 0xFFFFFFFF, 4096
    entries, small, small_table, sectors, table = [], bytearray(), [], bytearray(), [0xFFFFFFFD]

    def store(data, area, chain, unit):
        first, count = len(chain), -(-len(data) // unit)
        area += data.ljust(count * unit, b"\0")
        chain += [*range(first + 1, first + count), end][:count]
        return first if count else end

    def add(name, node, sibling):
        index, child, start = len(entries), free, end
        entries.append(None)
        if isinstance(node, dict):
            for key in sorted(node, key=lambda key: (len(key), key.upper()), reverse=True):
                child = add(key, node[key], child)
        else:
            start = (
                store(node, small, small_table, 64) if len(node) < size else store(node, sectors, table, size)
            )
        kind, length = (2, len(node)) if isinstance(node, bytes) else (1 if index else 5, 0)
        if not index:
            start, length = store(bytes(small), sectors, table, size), len(small)
        title = name.encode("utf-16-le")
        entries[index] = struct.pack(
            "<64sHBBIII36xIQ", title, len(title) + 2, kind, 1, free, sibling, child, start, length
        )
        return index

    def numbers(values, count):
        return struct.pack(f"<{count}I", *values, *[free] * (count - len(values)))

    add("Root Entry", tree, free)
    directory = store(b"".join(entries), sectors, table, size)
    small_start = store(numbers(small_table, 1024), sectors, table, size)
    fields = 0x3E, 4, 0xFFFE, 12, 6, -(-len(entries) // 32), 1, directory, 0, size, small_start, 1, end, 0
    header = struct.pack("<8s16x5H6x9I", bytes.fromhex("d0cf11e0a1b11ae1"), *fields) + numbers([0], 109)
    return header.ljust(size, b"\0") + numbers(table, 1024) + sectors


def filmed(path, frames, rate=5, codec="mp4v"):
    """Write grey frames as a video, and return its path."""
    path.parent.mkdir(parents=True, exist_ok=True)
    film = cv2.VideoWriter(
        str(path), cv2.VideoWriter_fourcc(*codec), rate, frames[0].shape[::-1], isColor=False
    )
    for frame in frames:
        film.write(frame)
    film.release()
    return path
