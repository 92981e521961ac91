"""Address books and workbooks, in the layouts in which programs export them."""

from __future__ import annotations

import io
import quopri

import openpyxl
import pytest

from coremark_pipelines.recipients import ListOptions, RecipientError, read_list


def people(content: bytes, **options) -> list[tuple[str, ...]]:
    """Return each entry's name, followed by its addresses."""
    entries = read_list(content, ListOptions(**options)).entries
    return [(each.name, *(value for kind, value in each.identifiers if kind == "email")) for each in entries]


@pytest.mark.parametrize(
    ("encoding", "header", "given", "family", "name"),
    [
        ("utf-8-sig", "Title|First Name|Middle Name|Last Name|Company|Manager's Name|E-mail Address|"
         "E-mail Display Name", "Zoë", "Lee", "Zoë Lee"),
        ("cp1252", "Anrede|Vorname|Weitere Vornamen|Nachname|Firma|Name des/r Vorgesetzten|E-Mail-Adresse|"
         "E-Mail: Angezeigter Name", "Søren", "Groß", "Søren Groß"),
        ("cp1252", "Titre|Prénom|Deuxième prénom|Nom|Société |Nom de l'assistant(e)|Adresse de messagerie|"
         "Nom complet de l'adresse de messagerie", "Hélène", "Lebœuf", "Hélène Lebœuf"),
        ("cp1252", "Tratamiento|Nombre|Segundo nombre|Apellidos|Organización|Nombre del director|"
         "Dirección de correo electrónico|Nombre de pantalla de correo electrónico",
         "Iñigo", "Peña", "Iñigo Peña"),
        ("cp1250", "Titul|Jméno|Druhé jméno|Příjmení|Společnost|Nadřízený|E-mailová adresa|"
         "Zobrazované jméno e-mailu", "Jiří", "Dvořák", "Jiří Dvořák"),
        ("cp1251", "Обращение|Имя|Отчество|Фамилия|Организация|Руководитель|Адрес эл. почты|"
         "Краткое имя эл. почты", "Иван", "Орлов", "Иван Орлов"),
        ("gbk", "英文称谓|名|中间名|姓|单位|经理姓名|电子邮件地址|电子邮件显示名称", "芳", "王", "王芳"),
        ("cp932", "肩書き|名|ミドル ネーム|姓|会社名|マネージャー|電子メール アドレス|電子メール表示名",
         "花子", "田中", "田中花子"),
        ("cp949", "호칭|이름|중간 이름|성|회사|관리자|전자 메일 주소|전자 메일 표시 이름",
         "민수", "김", "김민수"),
    ],
)  # fmt: skip
def test_outlook_in_its_own_language_and_code_page(encoding, header, given, family, name):
    rows = [
        header.split("|"),
        ["Dr.", given, "", family, "Acme", "Cy Fox", "a@example.org", f"{name} (a@example.org)"],
        ["", "", "", "", "Beta Ltd", "", "/o=Beta/cn=Recipients/cn=b", "Beta (B@example.org)"],
    ]
    content = "".join(",".join(f'"{cell}"' for cell in row) + "\r\n" for row in rows).encode(encoding)
    assert people(content) == [(name, "a@example.org"), ("Beta Ltd", "b@example.org")]
    assert all("not UTF-8" in warning for warning in read_list(content).warnings)


@pytest.mark.parametrize(
    "text",
    [
        "First Name,Middle Name,Last Name,Phonetic First Name,Phonetic Last Name,Name Prefix,Nickname,"
        "Organization Name,Notes,E-mail 1 - Label,E-mail 1 - Value\n"
        'Ann,,Lee,An,Li,Dr,Annie,Acme,"Met in May,\nwith c@example.org",'
        "* Work,a@example.org ::: l@example.org\n"
        ",,,,,,,Beta Ltd,,* Work,b@example.org\n",
        "Name,Given Name,Additional Name,Family Name,Yomi Name,Short Name,Maiden Name,E-mail 1 - Type,"
        "E-mail 1 - Value,E-mail 2 - Value,Organization 1 - Name\n"
        "Ann Lee,Ann,,Lee,,Annie,Fox,*,a@example.org,l@example.org,Acme\n,,,,,,,*,b@example.org,,Beta Ltd\n",
    ],
)
def test_google_contacts(text):
    assert people(text.encode()) == [
        ("Ann Lee", "a@example.org", "l@example.org"),
        ("Beta Ltd", "b@example.org"),
    ]
    assert not read_list(text.encode()).warnings


def card(*lines: bytes) -> bytes:
    return b"\r\n".join([b"BEGIN:VCARD", *lines, b"END:VCARD", b""])


LONG = "Александра Константиновна Орлова"
PRINTABLE = quopri.encodestring(LONG.encode()).replace(b"\n", b"\r\n")


@pytest.mark.parametrize(
    ("content", "person"),
    [
        (card(b"VERSION:2.1", b"FN;CHARSET=UTF-8;ENCODING=QUOTED-PRINTABLE:" + PRINTABLE, b"TEL;CELL:1"),
         (LONG,)),
        (card(b"FN:Ann Lee", b"PHOTO;ENCODING=BASE64;JPEG:AAAA", b" AA==", b"", b"EMAIL;PREF:a@example.org"),
         ("Ann Lee", "a@example.org")),
        (card(b"N;LANGUAGE=cs;CHARSET=Windows-1250:" + "Dvořák;Jiří".encode("cp1250")), ("Jiří Dvořák",)),
        (card(b"VERSION:3.0", b"FN:Jos\xc3", b" \xa9 Lee", b"item1.EMAIL;type=INTERNET:J@example.org"),
         ("José Lee", "j@example.org")),
        (card(b"N:;;;;", b"FN:", b"ORG:Acme\\, Inc.;Sales"), ("Acme, Inc.",)),
        (card(b"VERSION:4.0", b'N;SORT-AS="a:b":Lee;Ann;Marie,Jo;Dr.;', b"FN:Ann"), ("Ann Marie Jo Lee",)),
        (card("N:王;芳;;;".encode()), ("王芳",)),
        (card(b"FN:Ann Lee", b"AGENT:", card(b"FN:Bo Ek", b"EMAIL:b@example.org")), ("Ann Lee",)),
        (card(b"FN:Board", b"KIND:group") + card(b"FN:Ann Lee"), ("Ann Lee",)),
        (card("FN:José".encode()).decode().encode("utf-16"), ("José",)),
    ],
)  # fmt: skip
def test_vcards(content, person):
    assert people(content) == [person]


@pytest.mark.parametrize("cut", [card(b"FN:Bo")[:-9], card(b"FN:Bo")[:-11] + card(b"FN:Cy")])
def test_a_card_that_is_cut_short_is_refused(cut):
    with pytest.raises(RecipientError, match=r"line 4 .* cut short"):
        read_list(card(b"FN:Ann") + cut)


def workbook(**sheets: list[list[object]]) -> bytes:
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


BOARD = [["Board pack", 2024], [], [None, "Name", "Surname", "Mark id"], [None, "Ann", "Lee, Jr.", 2**40 - 1]]
STAFF = [["Staff"], ["Name"], ["Bo Ek"], ["Acme; Beta"]]


def test_a_workbook_with_a_title_and_other_sheets():
    listed = read_list(workbook(notes=[["Read me"]], board=BOARD, hidden=STAFF))
    ((name, mark_id, place),) = [(each.name, each.mark_id, each.place) for each in listed.entries]
    assert (name, mark_id, place) == ("Ann Lee, Jr.", 2**40 - 1, "row 4 of the sheet 'board'")
    assert "and not 'notes'" in listed.warnings[0]


def test_a_workbook_with_two_lists_needs_a_choice():
    content = workbook(board=BOARD, staff=STAFF)
    with pytest.raises(RecipientError, match=r"(?s)'board' begins with 'Board pack'.*--recipients-sheet"):
        read_list(content)
    assert people(content, sheet="Staff") == [("Bo Ek",), ("Acme; Beta",)]


def test_a_stray_cell_in_the_far_corner_is_a_refusal_and_no_crash():
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = "Ann"
    book.save(file := io.BytesIO())
    with pytest.raises(RecipientError, match="too large"):
        read_list(file.getvalue())
