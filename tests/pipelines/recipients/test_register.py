"""Namesakes never share a copy, and a person who is listed again gets their own again."""

from __future__ import annotations

import random

import pytest
from archives import digests

import coremark
from coremark_core.keys import Key, Recipient
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.recipients import RecipientError, Register, read_list
from coremark_pipelines.storage.location import Location

KEY = Key(bytes(32))
JO = "Jo Example"
AUDIT, SALES = (f"Name,Email\n{JO},jo@{team}.example\n" for team in ("audit", "sales"))
JO_AUDIT, JO_SALES = (f"{JO} <jo@{team}.example>" for team in ("audit", "sales"))


class Office:
    """A catalog to which lists are given, without any documents."""

    def __init__(self, folder) -> None:
        self.folder = Location.parse(folder)

    @property
    def register(self) -> Register:
        return Register.read(Catalog(self.folder), KEY)

    def enrol(self, text: str, *same_person: str) -> list[str]:
        register = self.register
        self.last = register.enrol(read_list(text.encode()).entries, same_person)
        register.record(self.last)
        self.warned = "\n".join(self.last.warnings)
        return [each.name for each in self.last.recipients]

    def from_first_release(self, *names: str, **own_ids: int) -> None:
        ids = {name: KEY.mark_id(name) for name in names} | own_ids
        rows = [{"recipient": name, "mark_id": number, "folder": name} for name, number in ids.items()]
        Catalog(self.folder).recipients.append(rows)


@pytest.fixture
def office(tmp_path) -> Office:
    return Office(tmp_path / "catalog")


def test_namesakes_months_apart_get_different_copies_and_are_told_apart_by_a_scan(owner):
    owner.add_notes(1)
    notes, copies = [], []
    progress = type("Listener", (coremark.Progress,), {"note": lambda _, line: notes.append(line)})()
    for month, text in enumerate([AUDIT, SALES, AUDIT]):
        (listing := owner.home / "list.csv").write_text(text)
        places = {"key": owner.key, "catalog": owner.catalog, "client": owner.client, "progress": progress}
        summary = coremark.embed(owner.source, owner.home / str(month), recipients_file=listing, **places)
        assert summary.recipients == [JO_SALES if text == SALES else JO]
        assert bool(summary.recipient_warnings) == (text == SALES)
        copies += digests(owner.home / str(month)).values()
    assert copies[0] == copies[2] != copies[1]
    assert notes[:2] == ["Read 1 recipient (1 new to the catalog):", "  'Jo Example' (jo@audit.example)"]
    leaks = [next((owner.home / month).rglob("*.tif")) for month in "01"]
    assert owner.traced(*leaks) == [(JO, "00.tif"), (JO_SALES, "00.tif")]


def test_the_first_of_a_name_has_the_id_and_folder_that_the_name_gives(office):
    office.enrol(AUDIT)
    assert (office.last.recipients, office.last.folders) == ((Recipient(JO, KEY.mark_id(JO)),), (JO,))


@pytest.mark.parametrize(
    ("column", "first", "again", "second"),
    [
        ("E-mail", "jo@audit.example", "JO@Audit.example", "jo@sales.example"),
        ("Contact", "jo@audit.example", "jo@audit.example", "jo@sales.example"),
        ("Employee ID", "0042", "42", "43"),
        ("Phone", "+44 20 7946 0001", "(020) 7946-0001", "+44 20 7946 0002"),
        ("Address", "1 High St.", "1 high st", "2 Low Rd"),
        ("Company", "Acme", "ACME", "Beta"),
        ("Department", "Audit", "audit", "Sales"),
    ],
)
def test_each_kind_of_identifier_tells_namesakes_apart(office, column, first, again, second):
    one, other, same, other_again = (
        office.enrol(f"Name,{column}\n{JO},{value}") for value in (first, second, again, second)
    )
    assert one == same == [JO] != other == other_again


def test_a_personal_identifier_outweighs_the_others(office):
    header = "Name,Employee ID,Email,Team\n"
    assert office.enrol(f"{header}{JO},1,jo@audit.example,Audit") == [JO]
    assert office.enrol(f"{header}{JO},,jo@audit.example,Legal") == [JO]
    assert office.enrol(f"{header}{JO},1,jo@new.example,Sales") == [JO]
    assert office.enrol(f"{header}{JO},2,jo@audit.example,Audit") == [JO_AUDIT]  # the address was reused


@pytest.mark.parametrize("text", [JO_AUDIT, '"EXAMPLE, Jo" <Jo@audit.example>', JO])
def test_the_same_person_in_another_form_of_list(office, text):
    office.enrol(AUDIT)
    assert office.enrol(text) == [JO]


def test_two_people_who_share_a_mailbox_stay_two(office):
    assert office.enrol(AUDIT) + office.enrol(AUDIT.replace("Jo ", "Al ")) == [JO, "Al Example"]
    assert "--same-person 'Al Example=Jo Example'" in office.warned


def test_an_office_mailbox_beside_their_own_does_not_join_two_namesakes(office):
    first, second = (
        office.enrol(f"Name,Email,Email 2\n{JO},jo@{team}.example,office@example.org")
        for team in ("audit", "sales")
    )
    assert first + second == [JO, JO_SALES]


def test_a_line_that_the_first_release_took_for_one_person_is_neither_of_them(office):
    people = [JO_AUDIT, "Bo Ek <b@example.org>"]
    office.from_first_release(", ".join(people))
    assert office.enrol(people[0]) + office.enrol(", ".join(people)) == [JO_AUDIT, *people]
    assert "may have misread" in office.warned


def test_namesakes_on_one_list_and_a_person_who_is_on_it_twice(office):
    assert office.enrol(AUDIT + SALES + AUDIT) == [JO_AUDIT, JO_SALES]
    assert office.enrol(SALES) == [JO_SALES]
    with pytest.raises(RecipientError, match=r"could be .*audit.* or .*sales.* --same-person"):
        office.enrol(JO)
    with pytest.raises(RecipientError, match=r"'Ann' is repeated, in line 1 .* line 3"):
        office.enrol("Ann\nBob\nAnn ")


def test_a_changed_address_is_stated_once(office):
    office.enrol(AUDIT)
    assert office.enrol(SALES, JO) == office.enrol(SALES) == office.enrol(AUDIT + SALES) == [JO]
    with pytest.raises(RecipientError, match="no such recipient"):
        office.enrol(SALES, "Joe")
    with pytest.raises(RecipientError, match="would both be given the copies"):
        office.enrol(f"{AUDIT}Al Other,al@audit.example", f"Al Other={JO}")


def test_own_mark_ids_stay_with_their_holder(office):
    office.enrol(f"Name,Email,Mark id\n{JO},jo@audit.example,17")
    office.enrol(JO)
    assert office.last.recipients == (Recipient(JO, 17),)
    with pytest.raises(RecipientError, match="already has the mark id 17"):
        office.enrol(f"name,mark_id\n{JO},18")
    with pytest.raises(RecipientError, match=r"jo@sales.* and .*jo@audit.* the same mark id, 17"):
        office.enrol(f"Name,Email,Mark id\n{JO},jo@sales.example,17")
    with pytest.raises(RecipientError, match="the same mark id, 5"):
        office.enrol("name,mark_id\nAnn,5\nBob,5")


def test_an_old_recipient_takes_the_first_address_with_a_warning_and_is_then_protected(office):
    office.from_first_release(JO)
    assert office.enrol(AUDIT) == [JO] and "nothing but a name" in office.warned
    assert office.enrol(AUDIT) == [JO] and not office.warned
    assert office.enrol(SALES) == [JO_SALES]


def test_an_old_recipient_is_not_taken_for_a_namesake_on_an_unrelated_list(office):
    office.from_first_release(JO, "Ann", "Bob")
    text = f"{SALES}Cy,c@sales.example\nDee,d@sales.example"
    with pytest.raises(RecipientError, match=r"jo@sales.* may be its 'Jo Example'.* --same-person"):
        office.enrol(text)
    assert office.enrol(text, "*") == [JO, "Cy", "Dee"]


def test_an_old_recipient_is_neither_of_two_namesakes(office):
    office.from_first_release(JO)
    assert office.enrol(AUDIT + SALES, f"{JO_SALES}={JO}") == [JO_AUDIT, JO]
    other = Office(f"{office.folder}-2")
    other.from_first_release(JO)
    assert other.enrol(AUDIT + SALES) == [JO_AUDIT, JO_SALES]


@pytest.mark.parametrize(
    ("old", "text"),
    [
        ("Ann Lee", "First name,Middle name,Last name\nAnn,Marie,Lee"),
        ("a@example.org", "Voornaam,Achternaam,Email\nAnn,Lee,a@example.org"),
        ("To: Ann Lee <a@example.org>", "To: Ann Lee <a@example.org>,\n"),
    ],
)
def test_an_old_name_that_identifies_someone_is_kept(office, old, text):
    office.from_first_release(old)
    assert office.enrol(text) == office.enrol(text) == [old]


def test_an_old_name_without_its_surname_is_not_given_to_anyone_unasked(office):
    office.from_first_release("Ann", "Bo", Cy=17)
    assert office.enrol("Name,Surname\nAnn,Lee") == ["Ann Lee"] and "may have misread" in office.warned
    assert office.enrol("Name,Surname\nBo,Ek", "Bo Ek=Bo") == office.enrol("Name,Surname\nBo,Ek") == ["Bo"]
    assert office.enrol("Name,Surname\nBo,Fox") == ["Bo Fox"]
    assert office.enrol("Name,Surname,Mark id\nCy,Fox,17") == ["Cy"]


def test_the_key_alone_names_namesakes_and_those_whom_the_first_release_misread():
    entries = read_list(b"Name,Surname,Email\nJo,Example,jo@sales.example").entries
    assert set(Register(KEY).mark_id_holders(entries)) == {
        Recipient(name, KEY.mark_id(name)) for name in (JO, JO_SALES, "Jo")
    }


@pytest.mark.parametrize(("text", "name"), [(JO, f"{JO} (2)"), (SALES, JO_SALES)])
@pytest.mark.parametrize("own_id", ["", 17])
def test_nobody_inherits_from_a_forgotten_recipient(office, text, name, own_id):
    office.enrol(f"Name,Mark id\n{JO},{own_id}")
    gone = office.register.find(JO)
    office.register.retire([gone])
    for table in (Catalog(office.folder).recipients, Catalog(office.folder).identifiers):
        table.folder.remove_tree()
    assert office.enrol(text) == office.enrol(text) == [name]
    assert office.last.recipients[0].mark_id != gone.mark_id and office.last.folders != (JO,)
    for listing in (text, f"Name,Mark id\n{JO},{own_id}"):
        holders = office.register.mark_id_holders(read_list(listing.encode()).entries)
        assert gone.mark_id not in {each.mark_id for each in holders}
    with pytest.raises(RecipientError, match="forgotten"):
        office.enrol(f"Name,Mark id\nAnn,{gone.mark_id}")


def test_finding_one_of_two_namesakes(office):
    office.enrol(AUDIT), office.enrol(SALES)
    with pytest.raises(RecipientError, match=f"could be '{JO_AUDIT}' or '{JO_SALES}'"):
        office.register.find(JO)
    assert [office.register.find(name).name for name in (JO_AUDIT, JO_SALES)] == [JO, JO_SALES]


@pytest.mark.parametrize("seed", range(3))
def test_over_many_lists_each_person_has_one_mark_id_and_shares_it_with_nobody(office, seed):
    draw = random.Random(seed)
    staff = [(draw.choice([JO, "Ann Lee", "ann lee"]), f"{number}@example.org") for number in range(9)]
    given = set()
    for _ in range(8):
        listed = draw.sample(staff, 3)
        form = draw.choice(["{},{}\n", "{} <{}>; "])
        office.enrol("".join(form.format(*person) for person in listed))
        given |= set(zip(listed, (each.mark_id for each in office.last.recipients), strict=True))
    assert len(given) == len(dict(given)) == len(set(dict(given).values()))
