"""References, features and segments as they are stored."""

import subprocess
import sys
from dataclasses import fields, replace

import numpy as np
import pytest
from catalogued import Page, archive, text_page

from coremark_core.matching import (
    FormatError,
    PageIndex,
    build_segment,
    check_segment_file,
    describe_suspect,
    page_picture,
)
from coremark_core.matching.features import pack_features, read_features
from coremark_core.matching.lookup import Effort, gather, look_up
from coremark_core.matching.pictures import shrink
from coremark_core.matching.reference import read_reference
from coremark_core.matching.segments import entries_offset
from coremark_core.matching.window_codes import Described
from coremark_core.simulation import typeset


def files_of(*pages):
    return build_segment("name", [(page.id, page.record.features) for page in pages])[1]


@pytest.fixture(params=["reference", "features", "part", "page ids"])
def stored(request):
    """A blob, and the function that reads it."""
    page = archive().pages[0]
    return {
        "reference": (page.record.reference, read_reference),
        "features": (page.record.features, read_features),
        "part": (files_of(page)["name.0000.bin"], check_segment_file),
        "page ids": (files_of(page, page, page, page)["name.pages.bin"], check_segment_file),
    }[request.param]


def test_a_newer_version_is_refused(stored):
    blob, read = stored
    with pytest.raises(FormatError, match=r"version 9.*upgrade"):
        read(blob[:8] + b"\x09" + blob[9:])


def test_damage_is_noticed(stored):
    blob, read = stored
    flipped = blob[:-50] + bytes([blob[-50] ^ 1]) + blob[-49:]
    for damaged in (b"", blob[:12], blob[:-1], flipped, b"not a blob of any kind at all"):
        with pytest.raises(FormatError, match="damaged"):
            read(damaged)


def test_carriers_come_back_to_an_eighth_of_a_pixel():
    page = archive().pages[0]
    carriers = read_reference(page.record.reference).carriers
    for field in fields(carriers):
        before, after = (
            getattr(each, field.name).astype(float) for each in (page.analysis.carriers, carriers)
        )
        assert after == pytest.approx(before, abs=0.01 if field.name == "step" else 0.126)


def test_the_picture_is_the_page_shrunk():
    page = archive().pages[1]
    reference = read_reference(page.record.reference)
    assert np.abs(reference.picture - shrink(page.grey, *reference.factors).astype(int)).max() <= 9
    assert page_picture(page.record.reference, 200).shape == (150, 200)


def test_shrinking_averages_whole_boxes():
    grey = np.array([[0, 10, 20, 30, 99], [40, 50, 60, 70, 99], [99] * 5], np.uint8)
    assert shrink(grey, 2, 2).tolist() == [[25, 45]]


def test_a_dense_a4_page_takes_under_200_kb():
    record = Page(typeset(dpi=600, points=10, bilevel=True), bilevel=True).record
    assert len(record.reference) + len(record.features) < 200_000


@pytest.mark.parametrize("shape", [(1, 1), (3, 500), (200, 300)])
def test_a_blank_page_is_stored_and_never_found(shape):
    page = Page(np.full(shape, 255, np.uint8))
    assert page_picture(page.record.reference, 100).min() == 255
    assert not PageIndex.of([(page.id, page.record.features)]).search(describe_suspect(text_page(0)))


def test_the_same_pages_give_the_same_segment():
    assert files_of(*archive().pages[:2]) == files_of(*archive().pages[:2])


def test_the_package_alone_loads_nothing_heavy():
    code = "import sys; from coremark_core.matching import FormatError, versions; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"cv2", "numba"} & set(loaded.split())


@pytest.mark.parametrize("fill", [b"\0", b"\xff", b"\x01"])
@pytest.mark.parametrize("where", ["directory", "entries"])
def test_a_wiped_block_of_the_index_is_an_error_although_it_is_read_by_range(where, fill):
    values, zeros = np.random.default_rng(0).standard_normal((20_000, 64), np.float32), np.zeros(20_000)
    windows = Described(zeros + 0j, zeros + 99j, zeros + 3, zeros > 0, zeros, values, zeros + 1)
    segment, files = build_segment("a", [("ab" * 16, pack_features(replace(windows, centre=zeros + 9j)))])
    part = np.frombuffer(files[segment.part_file(0)], np.uint8).copy()

    def read(wanted):
        return [gather(part, starts, ends) for _, starts, ends in wanted]

    def hits():
        return look_up(segment, read, asked, Effort(1, 0, 1000, None)).entries

    asked = windows.take([int(np.argsort(windows.codes)[10_000])])
    assert len(hits()) == 1
    middle = entries_offset(segment) // 2 if where == "directory" else entries_offset(segment) + 200_000
    part[middle - 512 : middle + 512] = ord(fill)
    with pytest.raises(FormatError, match="damaged"):
        hits()
