"""Work out from a column's heading what the column holds.

In the vocabulary, commas part the headings, and letter case and accents do not count.
"""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from enum import Enum, auto
from typing import NamedTuple

from coremark_pipelines.recipients.entries import Kind, tidy

_LONGEST_HEADING = 80  # characters


class Role(Enum):
    """What a column contributes to a recipient's name or mark id."""

    FULL = auto()
    NAME = auto()  # the whole name, or whichever part has no column of its own
    GIVEN = auto()
    MIDDLE = auto()
    FAMILY = auto()
    SUFFIX = auto()
    INITIALS = auto()
    NAME_LIKE = auto()  # it speaks of a name, in words that are not in the vocabulary
    PERSON = auto()  # such as "Employee", which may hold a name or a yes or no
    MARK_ID = auto()


Meaning = Role | Kind | None
NAMING = (Role.FULL, Role.NAME, Role.GIVEN, Role.FAMILY, Role.NAME_LIKE, Kind.EMAIL)  # each can name a row


class Language(NamedTuple):
    """The headings for the parts of a name in one language."""

    code_page: str  # in which Windows saves this language's CSV files; empty if that says nothing
    full: str
    name: str  # a whole name on its own, but one part of it beside a column for the other
    given: str
    middle: str
    family: str
    family_first: bool = False


# fmt: off
LANGUAGES = {
    "English": Language(
        "", "recipient, recipients, recipient name, full name, display name", "name, names",
        "first name, first names, given name, given names, forename, forenames, fname",
        "middle name, middle names, middle initial, additional name, other names, patronymic",
        "last name, family name, surname, surnames, second name, lname, sn"),
    "German": Language(
        "cp1252", "empfänger, vollständiger name, anzeigename, vor- und nachname", "", "vorname, vornamen",
        "weitere vornamen, zweiter vorname", "nachname, familienname, zuname"),
    "French": Language(
        "cp1252", "destinataire, destinataires, nom complet, nom à afficher, nom et prénom, nom prénom, "
        "prénom nom, prénom et nom", "nom", "prénom, prénoms", "deuxième prénom", "nom de famille"),
    "Spanish": Language(
        "cp1252", "destinatario, destinatarios, nombre completo, nombre y apellidos, nombre y apellido, "
        "apellidos y nombre, apellidos y nombres, nombres y apellidos, nombre para mostrar",
        "nombre, nombres", "primer nombre, nombre de pila", "segundo nombre",
        "apellido, apellidos, primer apellido, segundo apellido, apellido paterno, apellido materno, "
        "cognom, cognoms, primer cognom, segon cognom"),
    "Italian": Language(
        "cp1252", "nome completo, nominativo, nome e cognome, cognome e nome, nome visualizzato", "nome", "",
        "secondo nome", "cognome"),
    "Portuguese": Language(
        "cp1252", "nome de exibição", "", "primeiro nome, nome próprio", "nome do meio, segundo nome",
        "sobrenome, apelido, apelidos, último nome"),
    "Dutch": Language(
        "cp1252", "ontvanger, volledige naam, weergavenaam", "naam", "voornaam, voornamen",
        "middelste naam, tweede naam, tussenvoegsel, tussenvoegsels", "achternaam, familienaam"),
    "Swedish, Danish and Norwegian": Language(
        "cp1252", "mottagare, modtager, mottaker, fullständigt namn, fulde navn, fullt navn", "namn, navn",
        "förnamn, fornavn", "mellannamn, mellemnavn, mellomnavn", "efternamn, efternavn, etternavn"),
    "Icelandic": Language("cp1252", "fullt nafn", "nafn", "fornafn", "millinafn", "eftirnafn, kenninafn"),
    "Finnish": Language(
        "cp1252", "vastaanottaja, koko nimi", "nimi", "etunimi, etunimet", "toinen nimi", "sukunimi"),
    "Estonian, Latvian and Lithuanian": Language(
        "cp1257", "", "nimi, vārds, vardas", "eesnimi", "", "perekonnanimi, perenimi, uzvārds, pavardė"),
    "Polish": Language(
        "cp1250", "odbiorca, imię i nazwisko, nazwisko i imię", "nazwa", "imię, imiona", "drugie imię",
        "nazwisko"),
    "Czech and Slovak": Language(
        "cp1250", "příjemce, celé jméno, jméno a příjmení, meno a priezvisko", "jméno, meno",
        "křestní jméno, krstné meno", "druhé jméno, další jméno", "příjmení, priezvisko"),
    "Hungarian": Language(
        "cp1250", "címzett, teljes név", "név", "keresztnév, utónév", "középső név, második utónév",
        "vezetéknév, családnév", family_first=True),
    "Romanian": Language(
        "cp1250", "destinatar, nume complet, nume și prenume", "nume", "prenume", "al doilea prenume",
        "nume de familie"),
    "Croatian and Slovene": Language(
        "cp1250", "ime i prezime, ime in priimek", "ime", "", "srednje ime", "prezime, priimek"),
    "Turkish": Language(
        "cp1254", "alıcı, ad soyad, adı soyadı, tam ad", "ad, adı, isim", "", "ikinci ad, ikinci adı",
        "soyad, soyadı, soyisim"),
    "Greek": Language(
        "cp1253", "παραλήπτης, ονοματεπώνυμο", "όνομα", "", "πατρώνυμο, μεσαίο όνομα", "επώνυμο, επίθετο"),
    "Russian, Ukrainian, Bulgarian and Serbian": Language(
        "cp1251", "получатель, фио, полное имя, фамилия имя отчество, отображаемое имя, піб, отримувач",
        "имя, ім'я, імʼя, име", "", "отчество, по батькові", "фамилия, прізвище, презиме"),
    "Hebrew": Language("cp1255", "נמען, שם מלא", "שם", "שם פרטי", "שם אמצעי", "שם משפחה"),
    "Arabic and Persian": Language(
        "cp1256", "المستلم, الاسم الكامل, نام و نام خانوادگی", "الاسم, نام", "الاسم الأول",
        "الاسم الأوسط, اسم الأب", "اسم العائلة, الاسم الأخير, اللقب, النسب, الكنية, نام خانوادگی"),
    "Hindi": Language(
        "", "पूरा नाम", "नाम", "पहला नाम, प्रथम नाम", "मध्य नाम",
        "उपनाम, अंतिम नाम, कुलनाम, सरनेम"),
    "Thai": Language("cp874", "ชื่อ-นามสกุล, ชื่อ-สกุล", "ชื่อ", "ชื่อจริง", "ชื่อกลาง", "นามสกุล"),
    "Vietnamese": Language("", "họ và tên, họ tên", "tên", "", "tên đệm", "họ, họ đệm", family_first=True),
    "Indonesian and Malay": Language(
        "", "nama lengkap, nama penuh", "nama", "nama depan", "nama tengah", "nama belakang, nama keluarga"),
    "Simplified Chinese": Language(
        "gb18030", "姓名, 收件人, 全名, 显示名称", "名字, 名称", "名", "中间名", "姓, 姓氏",
        family_first=True),
    "Traditional Chinese": Language(
        "cp950", "姓名, 收件者, 全名, 顯示名稱", "名字, 名稱", "名", "中間名", "姓, 姓氏", family_first=True),
    "Japanese": Language(
        "cp932", "氏名, 宛名, 表示名, お名前", "名前", "名", "ミドル ネーム", "姓, 苗字", family_first=True),
    "Korean": Language(
        "cp949", "성명, 수신자, 받는 사람, 전체 이름", "이름", "", "중간 이름", "성", family_first=True),
}
# fmt: on

_OTHER_HEADINGS: dict[Role | Kind, str] = {
    Role.INITIALS: "initials, initial, initialen, initiales, iniciales, voorletters, инициалы",
    Role.SUFFIX: "suffix, name suffix, suffixe, sufijo, sufixo, achtervoegsel",
    Role.MARK_ID: "mark id",
    Kind.STAFF_NUMBER: (
        "employee id, employee number, employee no, staff id, staff number, staff no, personnel number, "
        "personalnummer, matricule, matricola, número de empleado, personeelsnummer, табельный номер, 工号, "
        "员工编号, 社員番号, 사번"
    ),
    Kind.COMPANY: (
        "company, company name, organization, organisation, organization name, organisation name, firm, "
        "organization 1 - name, firma, firmenname, unternehmen, société, entreprise, empresa, compañía, "
        "organización, società, azienda, organização, bedrijf, organisatie, företag, virksomhed, yritys, "
        "společnost, cég, şirket, εταιρεία, организация, компания, організація, компанія, "
        "חברה, الشركة, कंपनी, บริษัท, công ty, perusahaan, "
        "单位, 公司, 公司名称, 會社, 会社, 会社名, 회사"
    ),
    Kind.DEPARTMENT: (
        "department, dept, team, division, unit, office, organization department, "
        "organization 1 - department, "
        "abteilung, service, département, departamento, reparto, dipartimento, afdeling, avdelning, osasto, "
        "dział, oddělení, отдел, відділ, 部门, 部門, 部署, 부서"
    ),
    Kind.POSTAL_ADDRESS: (
        "address, postal address, street, street address, business street, home street, address 1 - street, "
        "adresse, anschrift, straße, dirección, indirizzo, endereço, morada, adres, adress, адрес, "
        "地址, 住所, 주소"
    ),
    Kind.PHONE: (
        "phone, phone number, telephone, tel, mobile, mobile phone, mobile number, business phone, "
        "phone 1 - value, telefon, mobiltelefon, tél. mobile, teléfono, teléfono móvil, telefono, telefone, "
        "telefoon, телефон, 电话, 手机, 移动电话, 電話, 電話番号, 携帯電話, 전화, 휴대폰"
    ),
    Kind.EMAIL: (
        "email, emails, email address, email addresses, mail, e-mail-adresse, courriel, correo electrónico"
    ),
}

# Longer headings are recognised by these patterns, which are matched against their words in lower case.
EMAIL_WORDS = (
    r"\be ?mail|\bmail\b|\be ?post|courriel|messagerie|\bcorreo|correio|\bposta\b|sähköposti|почт|пошт"
    r"|邮件|邮箱|郵件|メール|메일|البريد|דואר אלקטרוני|อีเมล|ईमेल"
)
GIVEN_WORDS = r"\b(first ?name|given ?name|forename|vorname|pr[ée]nom)s?\b|^(first|given)$"
FAMILY_WORDS = (
    r"\b(last ?name|family ?name|surname|nachname|apellido|cognome?|sobrenome|фамилия)s?\b|^(last|family)$"
)
MIDDLE_WORDS = r"^middle\b"
PERSON_WORDS = (
    r"person|contact|employee|staff|member|attendee|participant|reviewer|student|guest|recipient|full"
    r"|teilnehmer|mitarbeiter|destinata|emplead|сотрудник|員|员"
)
NAME_WORDS = r"(\w*names?|\w*naam|\w*namn|\w*navn|\b(nm|noms?|nombres?|nome|имя|фио))\b|姓|氏名|名前|이름"
# A heading with one of these is about somebody or something else, or is another way to say the same name.
OTHER_WORDS = (
    r"manager|assist|asistente|supervisor|spouse|partner|child|mother|parent|emergency|sender|owner|vorgesetzt"
    r"|responsable|director|nick|short|maiden|birth|former|previous|phonetic|yomi|prefix|screen|user"
    r"|login|account|file|folder|document|project|product|group|team|list|company|organi[sz]ation|department"
    r"|street|city|country|host|domain|server|event|course|role|job|spitz|geburts|benutzer|datei|projekt"
    r"|matter|\bcase\b|committee|code|principal"
    r"|firm|usuario|utilisateur|utente|gebruiker|bijnaam|roepnaam|フリガナ|ふりがな|カナ|拼音|助理|经理|秘書"
)


def spelling(cell: str) -> str:
    """Return a heading's letters and digits, in lower case and without accents."""
    letters = unicodedata.normalize("NFKD", cell.casefold()).replace("ı", "i")
    return "".join(filter(str.isalnum, letters))


def _spellings(words: str) -> list[str]:
    return [spelling(word) for word in words.split(",") if word]


def _tables() -> tuple[dict[str, Role | Kind], dict[str, list[Language]]]:
    meanings: dict[str, Role | Kind] = {}
    languages = defaultdict(list)
    for language in LANGUAGES.values():
        for role in (Role.FULL, Role.NAME, Role.GIVEN, Role.MIDDLE, Role.FAMILY):
            for word in _spellings(getattr(language, role.name.lower())):
                meanings[word] = role
                languages[word].append(language)
    for other, words in _OTHER_HEADINGS.items():
        meanings |= dict.fromkeys(_spellings(words), other)
    return meanings, dict(languages)


_MEANINGS, _LANGUAGES = _tables()
_PATTERNS: tuple[tuple[str, Meaning], ...] = (
    (OTHER_WORDS, None),
    (EMAIL_WORDS, Kind.EMAIL),
    (f"(?=.*{GIVEN_WORDS})(?=.*{FAMILY_WORDS})", Role.FULL),
    (r"\b(first|last) (and )?(first|last) name", Role.FULL),
    (GIVEN_WORDS, Role.GIVEN),
    (FAMILY_WORDS, Role.FAMILY),
    (MIDDLE_WORDS, Role.MIDDLE),
    (NAME_WORDS, Role.NAME_LIKE),
    (f"^({PERSON_WORDS})s?$", Role.PERSON),
)


def exact_meaning(cell: str) -> Meaning:
    """Return the meaning of a heading that is in the vocabulary as it stands."""
    return None if "@" in cell else _MEANINGS.get(spelling(cell))


def meaning(cell: str) -> Meaning:
    """Return the meaning of a heading, also of a longer one such as "Attendee's last name"."""
    if "@" in cell or len(cell) > _LONGEST_HEADING:
        return None
    words = _words(cell)
    found = (result for pattern, result in _PATTERNS if re.search(pattern, words))
    return exact_meaning(cell) or next(found, None)


def is_about_another(cell: str) -> bool:
    """Return whether a heading speaks of somebody or something else, as "Manager" does."""
    return bool(re.search(OTHER_WORDS, _words(cell)))


def is_about_a_person(cell: str) -> bool:
    """Return whether a heading speaks of a person, as "Employee name" does and "Ship's name" does not."""
    return bool(re.search(PERSON_WORDS, _words(cell)))


def languages_of(cell: str) -> list[Language]:
    """Return the languages in which a heading stands for a name or a part of one."""
    return _LANGUAGES.get(spelling(cell), [])


def _words(cell: str) -> str:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", tidy(cell))  # as in "ContactName"
    return re.sub(r"""[\s\d_.,:;/()*'"&+-]+""", " ", parted.lower()).strip()
