"""An owner with a small marked archive, and the means to leak it, for tests of `scan` and `report`."""

from __future__ import annotations

import hashlib
from itertools import islice

import numpy as np
from archives import Owner
from PIL import Image

import coremark
from coremark_core.keys import Key
from coremark_core.simulation import Screen, typeset
from coremark_core.simulation.wording import paragraphs

DPI = 300
INCHES = (5, 4)  # about the smallest page with room for the mark id
SLIDES = 6
STRICT = 1e-17  # a threshold that no slide can pass alone, even if every carrier agrees
AUDIT, LEGAL, SALES, MARKUP = RECIPIENTS = ("Audit", "Legal", "Sales", '<img src=x onerror="alert(1)"> & Co')


def text_page(seed, first_line=None):
    text = [*([first_line] if first_line else []), *islice(paragraphs(seed), 8)]
    return typeset(inches=INCHES, dpi=DPI, points=10, margin=0.25, text=text)


def slide(seed):
    """A page with too few carriers to name anyone."""
    words = next(paragraphs(seed))[:34]
    return typeset(inches=(2, 1.2), dpi=DPI, points=15, margin=0.15, text=[words])


def screenshot(page, dpi=200):
    return Screen(dpi=dpi).show(page, DPI)


def save(path, *pages):
    path.parent.mkdir(parents=True, exist_ok=True)
    first, *rest = map(Image.fromarray, pages)
    # A copy matches its source's compression, and a PNG's higher levels take ten times as long.
    first.save(path, compress_level=1, **({"save_all": True, "append_images": rest} if rest else {}))


def write_key(path, seed):
    key = Key(hashlib.sha256(seed.encode()).digest())
    path.write_text(f"coremark-key-1:{key.secret.hex()}:{key.key_id}\n")
    return path


class Leaker(Owner):
    """An owner with a fixed key, who can read the copies and scan."""

    def __init__(self, home, client=None):
        super().__init__(home, client)
        write_key(self.key, "owner")

    def scan(self, suspects, results, **options):
        options = {"key": self.key, "catalog": self.catalog, "client": self.client} | options
        return coremark.scan(suspects, results=results, **options)

    def recipient(self, name):
        return next(row for row in self.rows("recipients") if row["recipient"] == name)

    def copy_file(self, name, source):
        return self.output / self.recipient(name)["folder"] / source

    def copy(self, name, source, page=1):
        with Image.open(self.copy_file(name, source)) as image:
            image.seek(page - 1)
            return np.array(image.convert("L"))
