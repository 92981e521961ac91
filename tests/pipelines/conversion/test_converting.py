"""What reaches the PDF of an office file or a mail, what must not, and what the owner is told."""

import io
import os
import signal
import subprocess
import sys
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import docx
import pikepdf
import psutil
import pytest
from archives import wait_for
from office_files import (
    flat_file,
    mail,
    needs_libreoffice,
    outlook_mail,
    page_texts,
    saved,
    slides,
    word_file,
    workbook,
)
from PIL import Image

from coremark import Limits
from coremark_pipelines.conversion import converting, keeper, libreoffice
from coremark_pipelines.documents import DocumentError

pytestmark = needs_libreoffice
RTF_LINK = r'{\rtf1 here{\field{\*\fldinst INCLUDEPICTURE "PLACE/p.png" \\d}{\fldrslt}}}'


def convert(content, name, seconds=120):
    return converting.convert(content, name, Limits(), seconds)


def text_of(conversion):
    return " ".join(page_texts(conversion.pdf))


def picture(size=(40, 30), kind="PNG"):
    file = io.BytesIO()
    Image.new("RGB", size, "red").save(file, kind)
    return file.getvalue()


def picture_sizes(conversion):
    with pikepdf.open(io.BytesIO(conversion.pdf)) as pdf:
        images = (each for each in pdf.objects if isinstance(each, pikepdf.Stream) and "/Width" in each)
        return {(int(each.Width), int(each.Height)) for each in images}


def as_format(content, name, extension):
    """Return a file and its name, as LibreOffice saves it in another format."""
    if name.endswith(extension):
        return content, name
    return libreoffice.export(content, name, extension, 120), f"file.{extension}"


@pytest.mark.parametrize("extension", ["docx", "doc", "odt", "rtf"])
def test_comments_and_deleted_text_never_reach_the_pdf(extension):
    paper = word_file("The price is ")
    paragraph = paper.paragraphs[0]
    paper.add_comment(paragraph.runs[0], "REMARK", author="Al")
    paragraph.runs[0].font.name = "No Such Grotesque"
    for tag, inner, words in (("del", "delText", "DELETED"), ("ins", "t", "inserted")):
        run = f"<w:r><w:{inner}>{words}</w:{inner}></w:r>"
        change = f'<w:{tag} {docx.oxml.ns.nsdecls("w")} w:id="9" w:author="Al">{run}</w:{tag}>'
        paragraph._p.append(docx.oxml.parse_xml(change))
    struck, change = paper.add_paragraph(style="List Number")._p, f'{docx.oxml.ns.nsdecls("w")} w:author="Al"'
    struck.pPr.append(
        docx.oxml.parse_xml(f'<w:rPr {docx.oxml.ns.nsdecls("w")}><w:del {change} w:id="7"/></w:rPr>')
    )
    struck.append(
        docx.oxml.parse_xml(f'<w:del {change} w:id="8"><w:r><w:delText>GONE</w:delText></w:r></w:del>')
    )
    paper.add_paragraph("Agreed", style="List Number")
    conversion = convert(*as_format(saved(paper), "paper.docx", extension))
    numbers = "1." if extension in ("docx", "odt") else "1.2."  # in the others, a deleted break stays
    assert text_of(conversion).replace(". ", ".") == f"The price is inserted {numbers}Agreed"
    assert all(each in conversion.left_out for each in ("comments", "tracked changes", "No Such Grotesque"))


@pytest.mark.parametrize("extension", ["pptx", "ppt", "odp"])
def test_notes_and_hidden_slides_are_left_out_and_named(extension):
    deck = slides("shown", "HIDDEN")
    plain = convert(*as_format(saved(deck), "deck.pptx", extension))
    assert "left out" not in (plain.left_out or "")
    deck.slides[0].notes_slide.notes_text_frame.text = "NOTES"
    deck.slides[1]._element.set("show", "0")
    conversion = convert(*as_format(saved(deck), "deck.pptx", extension))
    assert text_of(conversion).strip("• ") == "shown"
    assert "speaker's notes, hidden slides" in conversion.left_out


@pytest.mark.parametrize("extension", ["xlsx", "xls", "ods"])
def test_hidden_sheets_are_left_out_and_named(extension):
    book = workbook(first="shown", second="HIDDEN")
    book["second"].sheet_state = "hidden"
    conversion = convert(*as_format(saved(book), "book.xlsx", extension))
    assert "shown" in text_of(conversion) and "HIDDEN" not in text_of(conversion)
    assert "hidden sheets" in conversion.left_out


@pytest.mark.parametrize(
    ("name", "content", "certain"),
    [
        ("a.txt", "Grüße Привет".encode("utf-16"), True),
        ("a.txt", "<html>Grüße".encode(), True),
        ("-a;b.txt", "Grüße".encode("cp1252"), False),
        ("a.csv", "x;Grüße\n1;2".encode(), True),
        ("a.html", '<meta charset="latin-1"><p>Grüße<script>no</script>'.encode("latin-1"), True),
    ],
)
def test_text_keeps_its_letters(name, content, certain):
    conversion = convert(content, name)
    assert "Grüße" in text_of(conversion) and "no" not in text_of(conversion)
    assert (conversion.left_out is None) == certain


def test_a_file_gives_the_same_bytes_in_another_instance():
    content = saved(word_file("Twice"))
    first = convert(content, "a.docx")
    libreoffice.stop()
    assert convert(content, "a.docx") == first


def test_a_mail_is_followed_by_its_attachments_and_those_that_cannot_go_are_named():
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("in.txt", "unpacked")
    pdf = convert(b"as a PDF", "a.txt").pdf
    message = mail(
        "Dear Al", a_docx=saved(word_file("as Word")), b_pdf=pdf, c_exe=b"MZ", d_zip=packed.getvalue()
    )
    message.add_attachment(mail("forwarded", e_jpg=picture((50, 20), "JPEG")))
    message["Bcc"] = "secret@example.org"
    conversion = convert(message.as_bytes(), "advice.eml")
    first, *others = page_texts(conversion.pdf)
    assert first.startswith("From: Zoë <zoe@example.org>") and first.endswith("Dear Al")
    assert "c.exe (not included)" in first and "secret" not in first
    assert [text[-9:] for text in others] == ["as Word", "as a PDF", "unpacked", "forwarded", ""]
    assert picture_sizes(conversion) == {(50, 20)}
    assert "THE ATTACHMENT c.exe" in conversion.left_out


def test_a_picture_in_the_body_of_a_mail_stands_there_once():
    message = mail("plain")
    message.add_alternative('<p>rich <img src="cid:one"></p>', "html")
    message.get_payload()[1].add_related(picture(), "image", "png", cid="<one>")
    conversion = convert(message.as_bytes(), "a.eml")
    assert [text[-4:] for text in page_texts(conversion.pdf)] == ["rich"]
    assert (picture_sizes(conversion), conversion.left_out) == ({(40, 30)}, None)


def test_an_outlook_mail_with_a_file_and_a_forwarded_mail():
    inner = outlook_mail("Earlier", "first words", inner=True)
    content = outlook_mail("Привет", "later words", ("a.txt", b"enclosed"), ("Earlier", inner))
    first, second, third = page_texts(convert(content, "a.msg").pdf)
    assert first.startswith("From: Zoë Date: Wed, 17 Apr 2019 18:40:00 +0000 Subject: Привет")
    assert (first[-11:], second, third[-11:]) == ("later words", "enclosed", "first words")


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("a.docx", b"", "empty"),
        ("a.docx", b"\x01\x02 not a document", "is none"),
        ("a.docx", b"PK\x03\x04\0\0\1 damaged", "cannot open"),
        ("a.txt", b"\0\1\2", "something else"),
        ("a.eml", b"no headers", "holds none"),
        ("a.eml", b"From: a@example.org\nContent-Type: application/pkcs7-mime\n\nMII", "encrypted"),
        ("a.eml", mail("cut", a_txt=b"x" * 500).as_bytes()[:-200], "cut short"),
    ],
)
def test_a_file_that_cannot_be_converted_says_why(name, content, reason):
    with pytest.raises(DocumentError, match=reason):
        convert(content, name)


@pytest.fixture
def server():
    """The address of a web server of our own, and the paths that it is asked for."""
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            asked.append(self.path)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(picture((77, 33)) if self.path.endswith("png") else b"FETCHED")

        do_GET = do_HEAD = do_OPTIONS = do_PROPFIND = answer

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{running.server_port}", asked
        running.shutdown()


def linking_files(place):
    """Yield files that link to `p.png` and `t.txt` at a place, in each way that their format offers."""
    size = 'svg:width="5cm" svg:height="3cm"'
    yield (
        "a.fodt",
        flat_file(
            f'<text:p>here<draw:frame {size}><draw:image xlink:href="{place}/p.png"/></draw:frame>'
            f'<draw:frame {size}><draw:floating-frame xlink:href="{place}/t.txt"/></draw:frame>'
            f'<draw:frame {size}><draw:object xlink:href="{place}/t.txt"/></draw:frame></text:p>'
            '<text:section text:name="s">'
            f'<text:section-source xlink:href="{place}/t.txt" text:filter-name="Text"/>'
            "<text:p/></text:section>"
        ),
    )
    page = f'<link rel="stylesheet" href="{place}/t.txt"><p>here<img src="{place}/p.png">'
    page += f'<iframe src="{place}/t.txt">'
    yield "a.html", page.encode()
    yield "a.doc", f"<html>{page}".encode()
    yield "a.rtf", RTF_LINK.replace("PLACE", place).encode()
    paper = word_file("here")
    blip = paper.add_picture(io.BytesIO(picture()))._inline.graphic.graphicData.pic.blipFill.blip
    del blip.attrib[docx.oxml.ns.qn("r:embed")]
    link = paper.part.relate_to(
        f"{place}/p.png", docx.opc.constants.RELATIONSHIP_TYPE.IMAGE, is_external=True
    )
    blip.set(docx.oxml.ns.qn("r:link"), link)
    yield "a.docx", saved(paper)
    yield "a.xlsx", saved(workbook(here=f'=_xlfn.WEBSERVICE("{place}/t.txt")'))
    yield "a.csv", f'here,"=WEBSERVICE(""{place}/t.txt"")"'.encode()
    message = mail("here")
    message.add_alternative(page, "html")
    yield "a.eml", message.as_bytes()


def test_links_are_not_followed_to_a_server_or_to_the_files_of_this_machine(server, tmp_path):
    address, asked = server
    (tmp_path / "p.png").write_bytes(picture((77, 33)))
    (tmp_path / "t.txt").write_text("FETCHED")
    followed = []
    for place in (address, tmp_path.as_uri()):
        for name, content in linking_files(place):
            conversion = convert(content, name)
            if "FETCHED" in text_of(conversion) or (77, 33) in picture_sizes(conversion) or asked:
                followed.append((name, place, asked[:]))
                asked.clear()
    assert followed == []
    assert "linked pictures" in convert(dict(linking_files(address))["a.docx"], "a.docx").left_out


@pytest.mark.skipif(not keeper.landlock_version(), reason="this system has no Landlock")
def test_on_linux_libreoffice_cannot_read_a_linked_file_even_where_it_tries(server, tmp_path):
    (tmp_path / "p.png").write_bytes(picture((77, 33)))
    for place in (tmp_path.as_uri(), server[0]):
        pdf = libreoffice.export(RTF_LINK.replace("PLACE", place).encode(), "a.rtf", "pdf", 120)
        assert (77, 33) not in picture_sizes(converting.Conversion(pdf, None))
    assert server[1] == []


def test_libreoffice_as_it_comes_would_ask_that_server(server, monkeypatch):
    address, asked = server
    libreoffice.stop()
    monkeypatch.setattr(libreoffice, "_profile", lambda: "")
    try:
        libreoffice.export(dict(linking_files(address))["a.html"], "a.html", "pdf", 120)
    finally:
        libreoffice.stop()
    assert asked


def test_a_macro_does_not_run():
    head = (
        '<office:scripts><office:script script:language="ooo:Basic"><ooo:libraries>'
        '<ooo:library-embedded ooo:name="Standard"><ooo:module ooo:name="M"><ooo:source-code>'
        'Sub Main\nThisComponent.Text.setString("RAN")\nEnd Sub</ooo:source-code></ooo:module>'
        "</ooo:library-embedded></ooo:libraries></office:script><office:event-listeners>"
        '<script:event-listener script:language="ooo:script" script:event-name="dom:load" xlink:href='
        '"vnd.sun.star.script:Standard.M.Main?language=Basic&amp;location=document"/>'
        "</office:event-listeners></office:scripts>"
    )
    conversion = convert(flat_file("<text:p>as written</text:p>", head), "a.fodt")
    assert (text_of(conversion), conversion.left_out) == ("as written", "left out: macros")


def offices(parent):
    return [each for each in psutil.Process(parent).children(recursive=True) if each.name() == "soffice.bin"]


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_converter_that_hangs_is_stopped_and_the_next_file_gets_a_new_one():
    convert(b"first", "a.txt")
    (office,) = offices(os.getpid())
    office.suspend()
    with pytest.raises(DocumentError, match="was stopped after"):
        convert(b"second", "a.txt", 0.3)
    wait_for(lambda: has_ended(office))
    assert text_of(convert(b"third", "a.txt")) == "third"


def test_a_process_that_is_killed_leaves_no_converter_and_no_file(tmp_path):
    program = (
        f"import {libreoffice.__name__} as o; o.export(b'x', 'a.txt', 'pdf', 120); print(flush=True); input()"
    )
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with subprocess.Popen(
        [sys.executable, "-c", program], env=os.environ | {"TMPDIR": str(tmp_path)}, **pipes
    ) as child:
        child.stdout.readline()
        (office,) = offices(child.pid)
        assert os.listdir(tmp_path)
        child.send_signal(signal.SIGKILL)
    wait_for(lambda: has_ended(office) and not os.listdir(tmp_path))
