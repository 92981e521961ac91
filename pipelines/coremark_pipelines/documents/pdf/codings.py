"""Lossless codings of images. Each comes as a filter's entries in PDF's syntax, and an encoder."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from coremark_core.arrays import Grey
from coremark_pipelines.documents.codecs.bits import pack_rows
from coremark_pipelines.documents.codecs.group4 import encode_group4
from coremark_pipelines.documents.codecs.png_rows import compress_rows
from coremark_pipelines.documents.colours import Samples
from coremark_pipelines.documents.rate_control import trial_rows

Coding = tuple[str, Callable[[], bytes]]  # the encoder takes the samples as they are when it is called

_DITHERED = 0.12  # changes a pixel along a row: text has under half as many, and a halftone more
_LEVEL = 6  # of deflate; what most writers use


def group4_entries(width: int, height: int, paper: int = 255) -> str:
    """Return the filter of `encode_group4(pixels, paper)`, for pixels that are 255 where the bit is 1."""
    black = "/BlackIs1 true" if paper == 0 else ""
    return f"/Filter /CCITTFaxDecode /DecodeParms << /K -1 /Columns {width} /Rows {height} {black} >>"


def bilevel_coding(samples: Grey, paper: int) -> Coding:
    """JBIG2 becomes Group 4 too: coding by symbols would swap a marked glyph for its unmarked twin."""
    rows = trial_rows(samples)
    dithered = np.count_nonzero(rows[:, 1:] != rows[:, :-1]) > _DITHERED * rows.size
    if dithered and len(_deflate(rows, 1, False)) < len(encode_group4(rows, paper)):
        return flate_coding(samples, 1)
    return group4_entries(samples.shape[1], len(samples), paper), partial(encode_group4, samples, paper)


def flate_coding(samples: Samples, bits: int) -> Coding:
    """PNG's row filters help scans, and hinder flat colours."""
    rows = trial_rows(samples)
    filtered = len(_deflate(rows, bits, True)) < len(_deflate(rows, bits, False))
    shape = f"/Columns {samples.shape[1]} /Colors {samples[0, 0].size} /BitsPerComponent {bits}"
    entries = f"/Filter /FlateDecode /DecodeParms << /Predictor 15 {shape} >>"
    return entries, partial(_deflate, samples, bits, filtered)


def _deflate(samples: Samples, bits: int, filtered: bool) -> bytes:
    return compress_rows(pack_rows(samples, bits) if bits < 8 else samples, _LEVEL, filtered=filtered)
