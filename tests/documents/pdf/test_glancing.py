"""A suspect's page is drawn small for the search, but never too small for anything that it shows."""

import io

import numpy as np
import pikepdf
import pytest
from pikepdf import Dictionary, Name

from coremark_pipelines.documents import DocumentError, open_document
from coremark_pipelines.options import Limits, OpenOptions

WIDTH, HEIGHT = 600, 800
FINEST = (4_000_000 / WIDTH / HEIGHT) ** 0.5
LINE = b"(The board agreed to sell the northern mill before the winter) Tj"


def text(points, words=LINE):
    return b"BT /F %g Tf 50 400 Td %s ET " % (points, words)


def opened(content, image=(400, 100), max_pixels=10**8, edit=lambda pdf, page: None):
    pdf, file = pikepdf.new(), io.BytesIO()
    page = pdf.add_blank_page(page_size=(WIDTH, HEIGHT))
    fonts = Dictionary(F=Dictionary(Type=Name.Font, Subtype=Name.Type1, BaseFont=Name.Helvetica))
    picture = pdf.make_stream(bytes(image[0] * image[1] // 8), Subtype=Name.Image, ImageMask=True)
    picture.Width, picture.Height = image
    form = pdf.make_stream(text(12), Subtype=Name.Form, BBox=[0, 0, WIDTH, HEIGHT])
    page.Resources = Dictionary(Font=fonts, XObject=Dictionary(I=picture, X=form))
    page.Contents = pdf.make_stream(content)
    edit(pdf, page)
    pdf.save(file, compress_streams=False, stream_decode_level=pikepdf.StreamDecodeLevel.none)
    return open_document(file, "a.pdf", OpenOptions(limits=Limits(max_pixels=max_pixels)))


@pytest.mark.parametrize(
    ("content", "scale"),
    [
        (text(12), 1.5),
        (text(12) + text(9), 2),
        (text(12) + text(6, b"(1) Tj"), 1.5),  # the mark of a footnote
        (text(12) + text(4, b"3 Tr " + LINE), 1.5),  # unseen
        (text(12) + b"0.75 0 0 0.75 0 0 cm /X Do", 2),
        (text(12) + b"0.2 0 0 0.2 0 0 cm /X Do", FINEST),
        (text(12) + b"200 0 0 50 9 9 cm /I Do", 2),
        (text(12) + b"9 9 m 9 8 7 6 5 4 c 1 2 3 4 5 6 c 2 2 3 4 5 7 c 1 1 3 4 9 9 c f " * 99, FINEST),
    ],
    ids=["text", "small", "footnote", "unseen", "form", "tiny form", "image", "outlines"],
)
def test_the_finest_thing_that_could_name_someone_sets_the_size(content, scale):
    glance = opened(content).glance(0)
    assert glance.grey.shape == pytest.approx((HEIGHT * scale, WIDTH * scale), abs=1)
    assert glance.spotless == (b"/I Do" not in content)


def test_it_shows_the_same_area_as_the_view_of_a_turned_and_cropped_page():
    def turn(_, page):
        page.Rotate, page.CropBox = 90, [20, 100, 500, 700]

    document = opened(text(12), edit=turn)
    small, large = (
        np.argwhere(each < 128) / each.shape for each in (document.glance(0).grey, document.view(0))
    )
    assert (*small.min(0), *small.max(0)) == pytest.approx((*large.min(0), *large.max(0)), abs=0.003)


def test_a_page_past_a_limit_is_left_to_the_view_which_refuses_it():
    document = opened(b"200 0 0 50 9 9 cm /I Do", image=(4000, 1000), max_pixels=3_000_000)
    assert document.glance(0) is None
    with pytest.raises(DocumentError, match="max-pixels"):
        document.view(0)


def test_a_page_that_cannot_be_decoded_is_not_dismissed_as_blank():
    def spoil(_, page):
        page.Contents.write(b"not deflated", filter=Name.FlateDecode)

    document = opened(b"", edit=spoil)
    assert document.glance(0) is None
    with pytest.raises(DocumentError):
        document.view(0)
