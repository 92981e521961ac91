"""A list gives the same recipients however it was saved, or a message that names the cause."""

from __future__ import annotations

import re
from pathlib import Path

import pytest

from coremark_core.keys import Key, Recipient
from coremark_pipelines.recipients import RecipientError, read_recipients

KEY = Key(bytes(32))
NAMES = ["Ann Lee", "José Müller", "Acme, Inc."]
TABLE = 'name,team\nAnn Lee,A\nJosé Müller,B\n"Acme, Inc.",C\n'
LINES = "Ann Lee\nJosé Müller\nAcme, Inc.\n"


def read(listing: str | bytes, **options) -> list[Recipient]:
    return read_recipients(KEY, listing=listing.encode() if isinstance(listing, str) else listing, **options)


def derived(*names: str) -> list[Recipient]:
    return [Recipient(name, KEY.mark_id(name)) for name in names]


@pytest.mark.parametrize("text", [TABLE, LINES], ids=["table", "lines"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"], ids=repr)
def test_encodings_and_line_ends(text, encoding, line_end):
    assert read(text.replace("\n", line_end).encode(encoding)) == derived(*NAMES)


@pytest.mark.parametrize(
    "text",
    [
        "Team\tFULL NAME\nA\tAnn Lee\nB\tJosé Müller\nC\tAcme, Inc.",
        "sep=;\nRecipient;Team\nAnn Lee;A\n;\n\nJosé Müller;B\nAcme, Inc.;C\n",
        "Board pack, March 2024\n\n" + TABLE,
        'First name,Last name\nAnn,Lee\nJosé,Müller\n,"Acme, Inc."\n',
        'name,team\nAnn Lee,A\nName,Team\nJosé Müller,B\n"Acme, Inc.",C\n',
        'Board pack\nName,,\nAnn Lee,,\nJosé Müller,,\n"Acme, Inc.",,\n',
        "E-mail\n" + LINES,
        "# March\n  Ann\u00a0 Lee \n\u200bJose\u0301 Mu\u0308ller\n\nAcme, Inc.\x1a",
        f"```csv\n{TABLE}```\n",
    ],
)
def test_layouts(text):
    assert read(text) == derived(*NAMES)


def test_a_stated_code_page():
    assert read("Орлов\nДмитрий".encode("cp1251"), encoding="cp1251") == derived("Орлов", "Дмитрий")


def test_own_mark_ids():
    assert read("name;Mark ID\nAnn;17\nBob;18,0\nCy;\n") == [
        Recipient("Ann", 17),
        Recipient("Bob", 18),
        *derived("Cy"),
    ]


def test_an_earlier_recipient_keeps_their_mark_id():
    known = [Recipient("Ann", 17)]
    assert read_recipients(KEY, ["Ann"], known=known) == known
    with pytest.raises(RecipientError, match="already has the mark id 17"):
        read("name,mark_id\nAnn,18", known=known)
    with pytest.raises(RecipientError, match="the same mark id"):
        read("name,mark_id\nBob,17", known=known)


@pytest.mark.parametrize(
    ("listing", "cause"),
    [
        ("", "holds no names"),
        ("name,team\n", "holds no names"),
        ("Ann\nBob\nAnn ", r"'Ann' is repeated \(line 1 .* line 3"),
        ("name,mark_id\nAnn,5\nBob,5", "the same mark id, 5"),
        ("name,mark_id\nAnn,1.2E+9", "line 2 .* whole number"),
        ("name,mark_id\nAnn,1.000", "whole number"),
        ("name,mark_id\nAnn,99999999999999", "whole number"),
        ("name,team\n,A", "line 2 .* no name"),
        ("name,team\nLee, Ann,A", "more cells than the header"),
        ('name,team\nAnn,"A\nBob,B\n', "never closed"),
        ('name\n"Ann\nLee"\n', "line 2 .* opens a quote"),
        ("name,Name\nAnn,Bob", "two columns headed 'name'"),
        ("Ann,ann@example.org\nBob,bob@example.org", "add a header row"),
        ("Ann\nDvořák".encode("cp1250"), "line 2 .* --recipients-encoding"),
        ("王芳\n李明".encode("gbk"), "--recipients-encoding"),
        (b"Ann\0 Lee\nBob\nCy\n\n", "binary data"),
        (b"PK\x03\x04", "save it as CSV"),
        ("\x1b[32mAnn", "unreadable character"),
    ],
)
def test_a_doubtful_list_is_refused_with_its_cause(listing, cause):
    with pytest.raises(RecipientError, match=cause):
        read(listing)


def test_the_examples_in_the_docs():
    page = (Path(__file__).parents[3] / "docs/formats.md").read_text(encoding="utf-8")
    lines, table = re.findall(r"```(?:text|csv)\n(.*?)```", page, re.DOTALL)
    assert read(lines) == derived("Ann Lee", "Acme, Inc.")
    assert read(table) == [Recipient("Ann Lee", 1001), *derived("José Müller")]
