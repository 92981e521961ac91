"""Copies on demand are those of `embed`, are recorded before they leave, and cost one analysis."""

import importlib.util
import threading
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import flask
import pytest
from archives import LETTER, NOTE, WORD, blank, page, tiff
from office_files import needs_libreoffice, page_texts, saved, word_file
from werkzeug.serving import make_server

import coremark
from coremark.demo import sample_pdf
from coremark_pipelines.catalog import Catalog, catalog
from coremark_pipelines.errors import StorageError
from coremark_pipelines.marking import document_marking, kept_pages, task

ANN = "Ann Lee <ann@example.org>"


def issuer_of(owner, **options):
    return coremark.Issuer(key=owner.key, catalog=owner.catalog, archive=owner.source, **options)


@pytest.fixture
def analysed(monkeypatch):
    """The indices of the pages that have been analysed."""
    indices, analyse_page = [], document_marking.analyse_page
    monkeypatch.setattr(
        document_marking, "analyse_page", lambda *given: indices.append(given[-1]) or analyse_page(*given)
    )
    return indices


def problems(owner):
    return list(coremark.check(catalog=owner.catalog, key=owner.key).problems)


@pytest.mark.parametrize("name", ["deep/a.tif", "a.pdf"])
def test_a_copy_is_the_one_that_embed_writes_and_its_source_is_analysed_once(owner, analysed, name):
    owner.add(name, sample_pdf(0, "Minutes") if name == "a.pdf" else tiff(page(0), blank()))
    with issuer_of(owner, notice="For {recipient}", strength=1.5) as issuer:
        copies = [issuer.issue(name, reader) for reader in (ANN, "bob", "cy")]
    assert len(analysed) == len(copies[0].pages)
    assert copies[0].unmarked_pages == (() if name == "a.pdf" else (2,))
    assert (copies[1].name, copies[1].recipient) == (name.rpartition("/")[2], "bob")
    assert problems(owner) == []
    owner.embed(ANN, "bob", "cy")
    assert {row["recipient"]: row["output_sha256"] for row in owner.rows()} == {
        copy.recipient: copy.sha256 for copy in copies
    }


def test_an_open_issuer_follows_the_marking_that_a_job_gives_a_page(owner):
    owner.add("a.tif", tiff(page(0)))
    with issuer_of(owner) as issuer:
        first = [issuer.issue("a.tif", "ann").content for _ in range(2)]
        owner.embed("bob", strength=2)
        assert issuer.issue("a.tif", "bob").content == (owner.output / "bob/a.tif").read_bytes()
        assert [issuer.issue("a.tif", "ann").content] * 2 == first


def test_an_archive_that_was_analysed_with_the_key_is_not_analysed_again(owner, analysed, monkeypatch):
    monkeypatch.setattr(task, "LONG_PAGES", 1)
    owner.add("deep/a.pdf", sample_pdf(0, "Minutes", 2))
    places = {"catalog": owner.catalog, "key": owner.key}
    assert coremark.analyze(owner.source, **places).documents == 1
    assert coremark.analyze(owner.source, **places).documents == 0
    with issuer_of(owner, notice="For {recipient}") as issuer:
        copy = issuer.issue("deep/a.pdf", "ann")
    assert analysed == [0, 1]
    assert all("For ann" in text for text in page_texts(copy.content))
    owner.embed("ann")
    assert copy.content == (owner.output / "ann/deep/a.pdf").read_bytes()

    analysed.clear()
    monkeypatch.setattr(
        kept_pages.KeptPages, "_signature", lambda *_: bytes(32)
    )  # as if someone else had written it
    with issuer_of(owner) as issuer:
        assert issuer.issue("deep/a.pdf", "ann").content == copy.content
    assert analysed == [0, 1]


def test_the_cache_is_bounded_and_a_changed_file_is_read_again(owner, analysed):
    for index in range(2):
        owner.add(f"{index}.tif", tiff(page(index, WORD)))
    with issuer_of(owner, cache_bytes=3 << 20) as issuer:  # room for one open file
        first = [issuer.issue(f"{index}.tif", "ann").content for index in (0, 0, 1, 0)]
        assert len(analysed) == 3 and first[0] == first[1] == first[3]
        owner.add("0.tif", tiff(page(1, WORD)))
        assert issuer.issue("0.tif", "ann").content == first[2]


def test_each_refusal_has_its_type_and_records_no_copy(owner):
    owner.add("letter.tif", tiff(page(0, LETTER)))
    owner.embed("ann")
    copy, issued = (owner.output / "ann/letter.tif").read_bytes(), owner.rows("issued")
    with issuer_of(owner) as issuer:
        for source, name, error in [
            ("gone.tif", None, coremark.SourceNotFound),
            ("../source/letter.tif", None, coremark.SourceNotFound),
            (str(owner.source / "letter.tif"), None, coremark.SourceNotFound),
            (b"words", "a.txt", coremark.UnsupportedSource),
            (tiff(blank()), "a.tif", coremark.UnmarkableSource),
            (copy, "a.tif", coremark.AlreadyMarkedSource),
            (copy + b"\0", "a.tif", coremark.AlreadyMarkedSource),
            (copy[:300], "a.tif", coremark.SourceError),
        ] * 2:
            with pytest.raises(coremark.SourceError) as raised:
                issuer.issue(source, "bob", name=name)
            assert raised.type is error
        with pytest.raises(coremark.RecipientError):
            issuer.issue("letter.tif", " ")
    assert owner.rows("issued") == issued
    with issuer_of(owner, strict=False) as issuer:
        assert issuer.issue(tiff(blank()), "bob", name="a.tif").unmarked_pages == (1,)
    with pytest.raises(coremark.CoreMarkError, match="closed"):
        issuer.issue("letter.tif", "bob")


def test_no_copy_leaves_without_its_record_and_the_next_request_makes_up_for_it(owner, monkeypatch):
    def fail(*_):
        raise StorageError("The disk is full.")

    owner.add("a.tif", tiff(page(0)))
    with issuer_of(owner) as issuer:
        for reader in ("ann", "bob"):
            with monkeypatch.context() as patched, pytest.raises(coremark.StorageError):
                patched.setattr(Catalog, "commit", fail)
                issuer.issue("a.tif", reader)
            (owner.home / "leak.tif").write_bytes(issuer.issue("a.tif", reader).content)
    assert problems(owner) == []
    assert owner.traced(owner.home / "leak.tif") == [("bob", "a.tif")]


def test_an_issuer_brings_back_nothing_that_was_forgotten_while_it_was_open(owner):
    owner.add("a.pdf", sample_pdf(0, "Minutes"))
    with issuer_of(owner) as issuer:
        before = issuer.issue("a.pdf", "ann")
        (old,) = owner.rows("pages")
        coremark.forget(owner.catalog, key=owner.key, sources=["a.pdf"], confirm=True)
        assert not list(owner.catalog.glob("analyses/*/*"))
        assert issuer.issue("a.pdf", "ann").content != before.content
    assert old["page_id"] not in {row["page_id"] for row in owner.rows("issued")}
    assert problems(owner) == []


def test_writers_that_meet_the_same_people_at_once_agree_and_compact_as_they_go(owner, monkeypatch):
    monkeypatch.setattr(catalog, "UNTIDY_COMMITS", 5)
    owner.add("a.tif", tiff(page(0, WORD), page(1, NOTE)))
    readers = [ANN, "Ann Lee <lee@example.org>", *"abcdefgh"]
    with issuer_of(owner) as first, issuer_of(owner) as second, ThreadPoolExecutor(4) as threads:
        asked = [(issuer, reader) for reader in readers for issuer in (first, second)]
        copies = list(threads.map(lambda pair: pair[0].issue("a.tif", pair[1]), asked))
    assert copies[::2] == copies[1::2]
    assert len({copy.sha256 for copy in copies}) == len({copy.recipient for copy in copies}) == len(readers)
    assert {row["recipient"] for row in owner.rows("issued")} == {copy.recipient for copy in copies}
    assert len(list(owner.catalog.glob("issued/*.parquet"))) < len(copies)
    assert problems(owner) == []


def test_a_quotation_that_comes_through_an_issuer_names_nobody_who_was_quoted(owner):
    owner.add("letter.tif", tiff(page(0, LETTER)))
    with issuer_of(owner) as first, issuer_of(owner, allow_marked=True) as second:
        theirs = first.issue("letter.tif", "ann").content
        quoting = second.issue(theirs + b"\0", "bob", name="filed.tif")
    assert any("issued to ann" in warning for warning in quoting.warnings)
    (owner.home / "leak.tif").write_bytes(quoting.content)
    assert "ann" not in dict(owner.traced(owner.home / "leak.tif"))


@needs_libreoffice
def test_an_office_file_is_converted_once_for_the_portal_and_the_job(owner):
    owner.add("a.docx", saved(word_file(page_texts(sample_pdf(0, "Minutes"))[0][:600])))
    with issuer_of(owner, convert=True) as issuer:
        copy = issuer.issue("a.docx", "ann")
    owner.embed("ann")
    assert (owner.output / "ann" / copy.name).read_bytes() == copy.content
    assert len(list(owner.catalog.glob("converted/*/*"))) == 1


def test_the_example_serves_readers_at_once_and_a_download_is_traced(owner):
    spec = importlib.util.spec_from_file_location("portal", Path(__file__).parents[3] / "examples/portal.py")
    spec.loader.exec_module(portal := importlib.util.module_from_spec(spec))
    owner.add("board/a.tif", tiff(page(0)))
    owner.add("notes.txt", b"words")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def download(reader, path="board/a.tif"):
        address = f"http://127.0.0.1:{server.server_port}/documents/{path}"
        try:
            with direct.open(urllib.request.Request(address, headers={"Cookie": f"user={reader}"})) as answer:
                assert "no-store" in answer.headers["Cache-Control"]
                return answer.read()
        except urllib.error.HTTPError as error:
            error.close()
            return error.code

    with issuer_of(owner) as issuer, ThreadPoolExecutor(6) as threads:
        app = flask.Flask("host")
        app.register_blueprint(portal.downloads(issuer, lambda _: flask.request.cookies.get("user")))
        server = make_server("127.0.0.1", 0, app, threaded=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            files = list(threads.map(download, ["ann", "bob", "cy", "di", "ed", "ann"]))
            assert [download(""), download("ann", "gone.tif"), download("ann", "notes.txt")] == [
                403,
                404,
                422,
            ]
        finally:
            server.shutdown()
    assert len(set(files)) == 5
    (owner.home / "leak.tif").write_bytes(files[2])
    assert owner.traced(owner.home / "leak.tif") == [("cy", "board/a.tif")]
