"""A list gives the same recipients however it was saved, or a message that names the cause."""

from __future__ import annotations

import pytest

from coremark_pipelines.recipients import ListOptions, RecipientError, read_list

NAMES = ["Ann Lee", "José Müller", "Acme, Inc."]
TABLE = 'name,team\nAnn Lee,A\nJosé Müller,B\n"Acme, Inc.",C\n'
LINES = "Ann Lee\nJosé Müller\nAcme, Inc.\n"
ANN, BO = "Ann Lee <a@example.org>", "Bo Ek <b@example.org>"


def read(listing: str | bytes, **options):
    return read_list(listing.encode() if isinstance(listing, str) else listing, ListOptions(**options))


def names(listing: str | bytes, **options) -> list[str]:
    return [entry.name for entry in read(listing, **options).entries]


@pytest.mark.parametrize("text", [TABLE, LINES], ids=["table", "lines"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"], ids=repr)
def test_encodings_and_line_ends(text, encoding, line_end):
    assert names(text.replace("\n", line_end).encode(encoding)) == NAMES


@pytest.mark.parametrize(
    "text",
    [
        "Team\tFULL NAME\nA\tAnn Lee\nB\tJosé Müller\nC\tAcme, Inc.",
        "sep=;\nRecipient;Team\nAnn Lee;A\n;\n\nJosé Müller;B\nAcme, Inc.;C\n",
        "Board pack, March 2024\n\n" + TABLE,
        "Recipients, March 2024\nCompany:,Acme\n" + "A line of the title\n" * 8 + TABLE,
        'First name,Last name\nAnn,Lee\nJosé,Müller\n,"Acme, Inc."\n',
        'name,team\nAnn Lee,A\nName,Team\nJosé Müller,B\n"Acme, Inc.",C\n',
        'name,team\nAnn Lee,A\nNachname,Vorname,Firma\nMüller,José,\n,,"Acme, Inc."\n',
        'Board pack\nName,,\nAnn Lee,,\nJosé Müller,,\n"Acme, Inc.",,\n',
        "E-mail\n" + LINES,
        "Destinatarios\n" + LINES,
        "# March\n  Ann\u00a0 Lee \n\u200bJose\u0301 Mu\u0308ller\n\nAcme, Inc.\x1a",
        f"```csv\n{TABLE}```\n",
        "| Name | Team |\n| --- | :-: |\n| Ann Lee | A |\n| José Müller | B |\n| Acme, Inc. | C |\n",
        "Ann Lee;a@example.org\nJosé Müller;j@example.org\nAcme, Inc.;info@example.org\n",
        "To: Ann Lee; José Müller; Acme, Inc.\n",
        "Ann Lee; José Müller; Acme, Inc.\n",
        "To:\n  Ann Lee\n  José Müller\n  Acme, Inc.\n",
    ],
)
def test_layouts(text):
    assert names(text) == NAMES
    assert not read(text).warnings or "March 2024" in text


@pytest.mark.parametrize(
    "text",
    [
        f"{ANN}\n{BO}\n",
        f"{ANN},\n{BO};\n",
        f"{ANN}, {BO}",
        f"{ANN};{BO};",
        f"{ANN} and {BO}",
        f"Ann Lee\n <a@example.org>, {BO}",
        f"Board pack\n\n{ANN}\n{BO}",
        f'"{ANN}, {BO}"',
        f"To: {ANN},\n {BO}\n",
        f"To:\n\t{ANN},\n\tBo Ek\n <b@example.org>\n",
        f"{ANN}, Bo\n Ek <b@example.org>\n",
        f"An: {ANN}\nCc: {BO}\n",
        f"收件人：{ANN}；{BO}\n",
        f"To: Board: {ANN}, {BO};\nBcc: undisclosed-recipients:;\n",
        f"To: Ann Lee <a@example.org<mailto:a@example.org>>; {BO}",
        f"To: =?utf-8?b?QW5u?= =?utf-8?q?_Lee?= <a@example.org>, {BO}",
        f"From: Cy <c@example.org>\nSent: Monday\nTo: {ANN}\nCc: {BO}\nSubject: Pack\n\nDear all,\nTo: do\n",
    ],
)
def test_the_addresses_of_an_email(text):
    assert names(text) == [ANN, BO]


@pytest.mark.parametrize(
    "people",
    [
        ['"Lee, Ann" <a@example.org>', '"Ek; Bo" <b@example.org>'],
        ["Lee, Ann <a@example.org>", "Ek, Bo (Sales, North) <b@example.org>"],
        ["a@example.org", "o'neil@example.org", BO],
        ["'a@example.org' <a@example.org>", "王芳 <w@example.org>"],
    ],
)
@pytest.mark.parametrize("separator", [", ", "; ", "\n"])
def test_a_mailbox_has_one_name_however_it_is_parted_from_the_next(people, separator):
    assert names(separator.join(people)) == people


@pytest.mark.parametrize(
    ("header", "row", "name"),
    [
        ("Name,Surname,Email", "Ann,Lee,a@example.org", "Ann Lee"),
        ("Name,Surname", "Ann Lee,Lee", "Ann Lee"),
        ("Name,Surname", "Thomas,Thomas", "Thomas Thomas"),
        ("Name,Vorname", "Lee,Ann", "Ann Lee"),
        ("Name,First name", "Ann Lee,Ann", "Ann Lee"),
        ("last_name,FirstName", "Lee,Ann", "Ann Lee"),
        ("Attendee first name,Attendee last name", "Ann,Lee", "Ann Lee"),
        ("Contact name,Manager's name", "Ann Lee,Bo Ek", "Ann Lee"),
        ("Display Name,First Name,Last Name", "Ann,Ann,Lee", "Ann Lee"),
        ("First Name,Middle Name,Last Name,Suffix", "Al,B.,Lee,Jr.", "Al B. Lee Jr."),
        ("Nombre,Apellidos", "Ana,Ruiz Gil", "Ana Ruiz Gil"),
        ("Apellido 1,Apellido 2,Nombre", "Gil,Gil,Ana", "Ana Gil Gil"),
        ("Nombre,Primer apellido,2º apellido", "Ana,Ruiz,Gil", "Ana Ruiz Gil"),
        ("Last,First", "Lee,Ann", "Ann Lee"),
        ("Nome,Sobrenome,Apelido", "Ana,Reis,", "Ana Reis"),
        ("Nome;Cognome", "Anna;Neri", "Anna Neri"),
        ("Nome;Sobrenome;E-mail", "Ana;Reis;a@example.org", "Ana Reis"),
        ("NOM;PRENOM;Nombre", "Roy;Léa;3", "Léa Roy"),
        ("Voornaam;Tussenvoegsel;Achternaam", "Jan;de;Wit", "Jan de Wit"),
        ("Naam;Voorletters", "Smit;J.", "J. Smit"),
        ("Nazwisko;Imię", "Nowak;Ewa", "Ewa Nowak"),
        ("ADI;SOYADI", "Ali;Kaya", "Ali Kaya"),
        ("Vezetéknév;Keresztnév", "Kiss;Éva", "Kiss Éva"),
        ("Фамилия;Имя;Отчество", "Орлов;Иван;Ильич", "Иван Ильич Орлов"),
        ("שם פרטי,שם משפחה", "דנה,לוי", "דנה לוי"),
        ("名,姓", "芳,王", "王芳"),
        ("名,姓", "Ann,Lee", "Ann Lee"),
        ("名字,名前", "田中,花子", "田中花子"),
        ("이름,성", "민수,김", "김민수"),
        ("First Name,Last Name,Company,E-mail Address", ",,Acme Ltd,a@example.org", "Acme Ltd"),
        ("First Name,Last Name,Company,E-mail Address", ",,,a@example.org", "a@example.org"),
        ("Company,City", "Acme Ltd,Oslo", "Acme Ltd"),
    ],
)
def test_every_part_of_a_name_is_used(header, row, name):
    listed = read(f"{header}\n{row}\n")
    assert ([entry.name for entry in listed.entries], listed.warnings) == ([name], [])


@pytest.mark.parametrize(
    ("text", "released"),
    [
        ("Recipient,Name\nAudit,Ann Lee", ["Audit"]),
        ("Name,Given Name,Family Name\nDr Ann Lee,Ann,Lee", ["Dr Ann Lee"]),
        ("First Name,Last Name\n芳,王", ["芳 王"]),
        ("Title,First Name,Last Name,Initials\nDr,Ann,Lee,A.L.", ["Ann Lee"]),
        ("Name,Initials\nAnn Lee,AL", ["Ann Lee"]),
        ("Company,Email\nAcme,A@example.org", ["A@example.org"]),
        ("First name,Email\nAnn,a@example.org", ["a@example.org"]),
        ("Name,Project name\nAudit,Atlas", ["Audit"]),
        ("Name,Family\nAnn Lee,yes", ["Ann Lee"]),
        ("Email,Member,Client name\na@example.org,yes,Acme", ["a@example.org"]),
        ("Vorname,Name,Family\nAnn,Lee,yes", ["Ann Lee"]),
        (f"{ANN}, Audit\n{BO}, Legal", [f"{ANN}, Audit", f"{BO}, Legal"]),
        ("Name,Room\n1001,4", ["1001"]),
        ("Lee, Ann\nJansen, Ad\nNimi\nSmith, Member", ["Lee, Ann", "Jansen, Ad", "Nimi", "Smith, Member"]),
        ('"García López, María José"', ["García López, María José"]),
        ("Ann Lee (a@example.org)\nTeam: Audit", ["Ann Lee (a@example.org)", "Team: Audit"]),
    ],
)
def test_what_the_first_release_read_well_keeps_its_names(text, released):
    assert names(text) == released


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("Name,Ukoo\nAnn,Lee\nBo,Ek", "'Ukoo' looks like a part of each name"),
        ("Ainm,Sloinne,Email\nAnn,Lee,a@example.org", "'Sloinne' looks like a part of each name"),
        ("Name,Middle name\nAnn Lee,Marie", "'Middle name' looks like a part of each name"),
        ("Board pack\n\nAnn Lee\nBo Ek", "'Board pack', is taken for a name"),
        ("No.,Name\n1,Ann Lee\n2,\n", "for want of a name or an address: line 3"),
        ("Ann Lee, Bo Ek\nCy Fox", "may be one name or several"),
        ("Ann,a@example.org\nName,Email\nBo Ek,b@example.org", "taken for a title, among them line 1"),
    ],
)
def test_what_may_be_misread_is_never_silent(text, warning):
    assert warning in "\n".join(read(text).warnings)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("Ann,Lee,a@example.org\nBo,Ek,b@example.org", "1,2"),
        ("Liosta\nSloinne;Ainm\nLee;Ann\nEk;Bo", "ainm, sloinne"),
        ("Name,Clan name\nAnn,Lee\nBo,Ek", "Name,Clan name"),
        ("Recipient,Surname\nAnn,Lee\nBo,Ek", "1,2"),
    ],
)
def test_ambiguous_columns_are_shown_with_the_option_that_settles_them(text, columns):
    with pytest.raises(RecipientError, match=r"(?s)first rows are:.*\[\d\] 'Lee'.*--recipients-columns"):
        read(text)
    assert names(text, columns=columns) == ["Ann Lee", "Bo Ek"]
    with pytest.raises(RecipientError, match="no single column '9'"):
        read(text, columns="9")


def test_a_stated_code_page():
    assert names("Орлов\nДмитрий".encode("cp1251"), encoding="cp1251") == ["Орлов", "Дмитрий"]


def test_a_code_page_that_changes_no_name_does_not_matter():
    assert names("Name,Notes\nJosé Lee,“très bien”\n".encode("cp1252")) == ["José Lee"]


def test_own_mark_ids():
    assert [each.mark_id for each in read("name;Mark ID\nAnn;17\nBob;18,0\nCy;\n").entries] == [17, 18, None]


@pytest.mark.parametrize(
    ("listing", "cause"),
    [
        ("", "holds no names"),
        ("name,team\n", "holds no names"),
        ("name,mark_id\nAnn,1.2E+9", "line 2 .* whole number"),
        ("name,mark_id\nAnn,1.000", "whole number"),
        ("name,mark_id\nAnn,99999999999999", "whole number"),
        ("name,team\n,A", "no name in line 2"),
        ("name,team\nLee, Ann,A", "more cells in line 2"),
        ('name,team\nAnn,"A\nBob,B\n', "never closed"),
        ('name\n"Ann\nLee"\n', "quote that opens in line 2"),
        ("name,Name\nAnn,Bob", "two columns headed 'name'"),
        ("Ann, Bo, Cy", "one name or several"),
        ("Ann Lee, Bo Ek", "one name or several"),
        (f"{ANN};Audit\n{BO};Legal", "--recipients-columns"),
        (f'Name,Team\n"{ANN}, {BO}",A', "holds several people"),
        (f"To: Cy Fox, {ANN}", "one name or several"),
        ("Ann\nDvořák".encode("cp1250"), "line 2 .* --recipients-encoding"),
        ("Name,Team\nDvořák,A".encode("cp1250"), "--recipients-encoding"),
        ("Nombre,Apellidos\nJosé,Ruiz".encode("mac_roman"), "--recipients-encoding"),
        ("Vorname,Nachname\nИван,Орлов".encode("cp1251"), "--recipients-encoding"),
        ("王芳\n李明".encode("gbk"), "--recipients-encoding"),
        (b"Ann\0 Lee\nBob\nCy\n\n", "binary data"),
        (b"PK\x03\x04", "save it as CSV"),
        ('["Ann", "Bob"]', "format that cannot be read"),
        ("dn: cn=Ann Lee\ncn: Ann Lee", "format that cannot be read"),
        ("\x1b[32mAnn", "unreadable character"),
    ],
)
def test_a_doubtful_list_is_refused_with_its_cause(listing, cause):
    with pytest.raises(RecipientError, match=cause):
        read(listing)
