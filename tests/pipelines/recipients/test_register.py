"""Namesakes never share a copy, and a person who is listed again gets their own again."""

from __future__ import annotations

import random
import re
from datetime import datetime

import numpy as np
import pytest
from archives import digests, page, read_table, tiff

import coremark
from coremark_core.keys import Key, Recipient, fingerprint
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.recipients import RecipientError, Register, read_entries, read_list
from coremark_pipelines.storage.commits import Commit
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

    def enrol(self, text: str, *same_person: str, new=()) -> list[str]:
        register = self.register
        self.last = register.enrol(read_list(text.encode()).entries, same_person, new)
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
        places = {"key": owner.key, "catalog": owner.catalog, "progress": progress}
        summary = coremark.embed(owner.source, owner.home / str(month), recipients_file=listing, **places)
        assert summary.recipients == [JO_SALES if text == SALES else JO]
        assert bool(summary.recipient_warnings) == (text == SALES)
        copies += digests(owner.home / str(month)).values()
    assert copies[0] == copies[2] != copies[1]
    assert notes[:2] == ["Read 1 recipient (1 new to the catalog):", "  'Jo Example' (jo@audit.example)"]
    leaks = [next((owner.home / month).rglob("*.tif")) for month in "01"]
    assert owner.traced(*leaks) == [(JO, "00.tif"), (JO_SALES, "00.tif")]


def marks(text: str, **options) -> list[tuple[int, bytes]]:
    """Return the mark id and a fingerprint that an empty catalog gives each person on a list."""
    people = Register(KEY).enrol(read_list(text.encode()).entries, **options).recipients
    return [(each.mark_id, fingerprint(KEY, "00" * 16, each, 64).tobytes()) for each in people]


@pytest.mark.parametrize("name", [JO, JO_AUDIT])
def test_a_name_without_details_has_the_marks_that_every_release_gives_it(office, name):
    office.enrol(name)
    assert office.last.recipients == (Recipient(name, KEY.mark_id(name)),)


def test_the_marks_of_a_person_with_details_never_change(office):
    office.enrol(
        f"Name,Employee ID,Email,Phone,Company\n{JO},0042,jo@audit.example,+44 20 7946 0001,Acme Ltd."
    )
    assert office.last.recipients == (Recipient(JO, 477228903777, identity="30f2fb7becf58d01af1900d9"),)
    bits = fingerprint(KEY, "00" * 16, office.last.recipients[0], 64)
    assert np.packbits(bits).tobytes().hex() == "55a3523864d23b22"
    assert office.last.folders == (JO,)


@pytest.mark.parametrize("own_id", ["", 17])
@pytest.mark.parametrize("column", ["Email", "Employee ID", "Phone", "Address", "Company", "Department"])
def test_namesakes_in_catalogs_that_know_nothing_of_each_other_get_different_marks(column, own_id):
    values = ("1@a.example", "2@b.example") if column == "Email" else ("7946 0001", "7946 0002")
    (one,), (other,) = (
        marks(f"Name,{column},Mail,Mark id\n{JO},{value},office@example.org,{own_id}") for value in values
    )
    assert one[1] != other[1] and (one[0] == other[0]) == bool(own_id)


def test_marks_depend_neither_on_the_rest_of_the_list_nor_on_the_name_that_is_shown():
    alone = marks(AUDIT) + marks(SALES)
    assert alone == marks(AUDIT + SALES) == marks(SALES + AUDIT)[::-1]
    assert marks(AUDIT, long_names=True) == marks(f"Email,Name\nJO@audit.example,{JO}") == alone[:1]


def test_writers_that_enrol_namesakes_at_the_same_moment_keep_them_apart(office):
    writers, lists = [office.register for _ in range(4)], (AUDIT, SALES, AUDIT, JO)
    given = [each.enrol(read_list(text.encode()).entries) for each, text in zip(writers, lists, strict=True)]
    for writer, enrolment in zip(writers, given, strict=True):
        writer.record(enrolment)
    assert given[0].recipients == given[2].recipients
    office.enrol(AUDIT + SALES)
    assert office.last.recipients == given[0].recipients + given[1].recipients
    assert len(set(office.last.folders)) == 2 and not office.last.new
    with pytest.raises(RecipientError, match="could be"):
        office.enrol(JO)


@pytest.mark.parametrize(
    ("column", "first", "again", "second"),
    [
        ("E-mail", "jo@audit.example", "JO@Audit.example", "jo@sales.example"),
        ("Contact", "jo@audit.example", "jo@audit.example", "jo@sales.example"),
        ("Employee ID", "a42", "A42", "43"),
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


HEADER = "Name,Employee ID,Email,Phone,Team\n"
DOUBTS = [
    (f"{JO},1,jo@audit.example,,Audit", f"{JO},,jo@audit.example,,Legal"),
    (f"{JO},1,jo@audit.example,,", f"{JO},1,jo@new.example,,"),
    (f"{JO},,office@law.example,7946 0001,", f"{JO},,office@law.example,7946 0002,"),
    ("Morgan Lee,,office@law.example,,Law", "Lee Morgan,,office@law.example,,Law"),
    (f"{JO},0042,,,", f"{JO},42,,,"),
    (f"{JO},,,,", f"{JO},,jo@sales.example,,"),
    (f"{JO},,,,Sales", f"{JO},,jo@sales.example,,Sales"),
    (f"{JO},,jo@sales.example,,Sales", f"{JO},,,,Sales"),
    (f"{JO},1,,,", f"{JO},,jo@sales.example,,"),
]


@pytest.mark.parametrize("same", [True, False])
@pytest.mark.parametrize(("first", "second"), DOUBTS)
def test_a_doubt_stops_the_job_and_the_answer_that_the_message_gives_is_remembered(
    office, first, second, same
):
    office.enrol(HEADER + first)
    earlier = office.last.recipients
    with pytest.raises(RecipientError, match="not clear who is meant") as question:
        office.enrol(HEADER + second)
    yes, no = re.findall("-person '([^']+)'", str(question.value))
    office.enrol(HEADER + second, *[yes] * same, new=[no] * (not same))
    answered = office.last.recipients
    assert (answered[0].mark_id == earlier[0].mark_id) == same
    office.enrol(HEADER + second)
    assert office.last.recipients == answered and not office.warned


@pytest.mark.parametrize(
    ("second", "same"),
    [
        (f"{JO},42,jo@audit.example,,Audit", True),  # a spreadsheet dropped the zeros
        (f"{JO},,jo@audit.example,7946 0001,", True),
        (f"{JO},42,jo@sales.example,,Sales", False),
        (f"{JO},43,jo@audit.example,,Audit", False),  # the address was given to a successor
    ],
)
def test_what_leaves_no_doubt(office, second, same):
    assert office.enrol(f"{HEADER}{JO},0042,jo@audit.example,,Audit") == [JO]
    assert (office.enrol(HEADER + second) == [JO]) == same


def test_rows_of_one_list_that_disagree_are_asked_about(office, tmp_path):
    text = HEADER + "\n".join(DOUBTS[0])
    with pytest.raises(RecipientError, match=r"line 3 .* could be .* line 2"):
        office.enrol(text)
    assert office.enrol(text, JO) == office.enrol(text) == [JO]
    other = Office(tmp_path / "other")
    assert len(other.enrol(text, new=["*"])) == 2 and other.enrol(text) and not other.last.new
    assert other.enrol(HEADER + "\n".join(DOUBTS[3]), "*") == ["Morgan Lee", "Lee Morgan"]


def test_a_namesake_is_never_named_by_an_address_that_the_other_has_too(office):
    office.enrol(HEADER + DOUBTS[0][0])
    assert office.enrol(HEADER + DOUBTS[0][1], new=[JO]) == [f"{JO} (Legal)"] and not office.warned
    with pytest.raises(RecipientError, match=rf"could be '{JO} \(Audit\)' or '{JO} \(Legal\)'"):
        office.register.find(JO)
    with pytest.raises(RecipientError, match="could be"):
        office.register.find(JO_AUDIT)
    assert office.register.find(f"{JO} (Audit)").name == JO


def test_a_restored_catalog_names_nobody_for_a_namesake_that_it_never_had_and_says_why(owner):
    owner.add("memo.tif", tiff(page(0, (6, 3))))
    for month, text in enumerate([AUDIT, SALES]):  # each catalog stands for a backup that lacks the other
        (listing := owner.home / "list.csv").write_text(text)
        places = {"key": owner.key, "catalog": owner.home / f"catalog-{month}"}
        coremark.embed(owner.source, owner.home / str(month), recipients_file=listing, **places)
    coremark.scan(owner.home / "0" / JO, results=owner.home / "results", **places)
    (row,) = read_table(owner.home / "results/findings")
    assert (row["status"], row["recipient"]) == ("recognized", None)
    assert "older than the copy" in row["reason"]


def test_a_new_person_must_differ_in_something(office):
    office.enrol(AUDIT)
    assert office.enrol(AUDIT, new=[JO]) == [JO] and "has no effect" in office.warned
    with pytest.raises(RecipientError, match="Nothing tells"):
        office.enrol(JO, new=[JO])


def test_a_phone_number_beside_an_address_is_not_stored_in_the_clear(office):
    office.enrol(HEADER + DOUBTS[2][0])
    assert "7946" not in str(Catalog(office.folder).identifiers.read()["value"].to_pylist())


def test_people_whom_the_second_release_joined_are_parted(office):
    office.from_first_release(JO, "Morgan Lee")
    lists = [
        [(JO, "name", JO), (JO, "staff number", "0042"), (JO, "email", "jo@audit.example")],
        [("Morgan Lee", "name", "Morgan Lee"), ("Morgan Lee", "email", "office@law.example")],
        [(JO, "staff number", "42"), (JO, "email", "jo@sales.example"), ("Morgan Lee", "name", "Lee Morgan")],
    ]
    for day, facts in enumerate(lists, 1):
        rows = [dict(zip(("recipient", "kind", "value"), each, strict=True)) for each in facts]
        Catalog(office.folder).identifiers.append([row | {"time": datetime(2026, 1, day)} for row in rows])
    assert office.enrol(f"{HEADER}{JO},42,jo@sales.example,,\n{JO},0042,jo@audit.example,,") == [JO_SALES, JO]
    assert office.last.recipients[1] == Recipient(JO, KEY.mark_id(JO))
    with pytest.raises(RecipientError, match="not clear"):
        office.enrol(HEADER + DOUBTS[3][1])


@pytest.mark.parametrize("text", [JO_AUDIT, '"EXAMPLE, Jo" <Jo@audit.example>'])
def test_the_same_person_in_another_form_of_list(office, text):
    office.enrol(AUDIT)
    assert office.enrol(text) == [JO]


def test_a_bare_name_is_asked_about_on_a_list_but_stands_for_the_recipient_if_it_is_typed(office):
    office.enrol(AUDIT)
    typed = office.register.enrol(read_entries([JO], None).entries)
    assert typed.recipients == office.last.recipients and "nothing but a name" in typed.warnings[0]
    with pytest.raises(RecipientError, match="give their e-mail address"):
        office.enrol(JO)
    assert office.enrol(JO, "*") == office.enrol(JO) == [JO] and not office.warned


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
    with pytest.raises(RecipientError, match=r"(?s)could be .*audit.* or .*sales.* --same-person"):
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
    office.enrol(JO, JO)
    assert [(each.name, each.mark_id) for each in office.last.recipients] == [(JO, 17)]
    with pytest.raises(RecipientError, match="already has the mark id 17"):
        office.enrol(f"name,mark_id\n{JO},18")
    with pytest.raises(RecipientError, match=r"jo@sales.* and .*jo@audit.* the same mark id, 17"):
        office.enrol(f"Name,Email,Mark id\n{JO},jo@sales.example,17")
    with pytest.raises(RecipientError, match="the same mark id, 5"):
        office.enrol("name,mark_id\nAnn,5\nBob,5")


def test_the_whole_list_of_an_old_job_gives_its_people_addresses_which_then_protect_them(office):
    office.from_first_release(JO, "Ann")
    assert office.enrol(f"{AUDIT}Ann,a@example.org") == [JO, "Ann"] and "nothing but a name" in office.warned
    assert office.last.recipients[0] == Recipient(JO, KEY.mark_id(JO))
    assert office.enrol(AUDIT) == [JO] and not office.warned
    assert office.enrol(SALES) == [JO_SALES]


def test_an_old_recipient_is_not_taken_for_a_namesake_on_an_unrelated_list(office):
    office.from_first_release(JO, "Ann", "Bob")
    text = f"{SALES}Cy,c@sales.example\nDee,d@sales.example"
    with pytest.raises(
        RecipientError, match=r"(?s)jo@sales.* could be the catalog's 'Jo Example'.* --same-person"
    ):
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
    office.from_first_release(old, "Bo")
    both = [*read_list(text.encode()).entries, *read_list(b"Bo").entries]
    office.register.record(office.register.enrol(both))
    assert office.enrol(text) == [old]


def test_an_old_name_without_its_surname_is_not_given_to_anyone_unasked(office):
    office.from_first_release("Ann", "Bo", Cy=17)
    assert office.enrol("Name,Surname\nAnn,Lee") == ["Ann Lee"] and "may have misread" in office.warned
    assert office.enrol("Name,Surname\nBo,Ek", "Bo Ek=Bo") == office.enrol("Name,Surname\nBo,Ek") == ["Bo"]
    assert office.enrol("Name,Surname\nBo,Fox") == ["Bo Fox"]
    assert office.enrol("Name,Surname,Mark id\nCy,Fox,17") == ["Cy"]


def test_the_key_alone_names_namesakes_and_those_whom_the_first_release_misread():
    entries = read_list(b"Name,Surname,Email\nJo,Example,jo@sales.example").entries
    assert set(Register(KEY).mark_id_holders(entries)) >= {
        Recipient(name, KEY.mark_id(name)) for name in (JO, JO_SALES, "Jo")
    }


def test_a_list_names_the_holder_of_a_new_mark_id_and_never_a_namesake(office):
    def named(register, text):
        return {
            each.mark_id: each.name for each in register.mark_id_holders(read_list(text.encode()).entries)
        }

    (audit, _), (sales, _) = marks(AUDIT + SALES)
    assert named(Register(KEY), AUDIT)[audit] == JO and sales not in named(Register(KEY), AUDIT)
    assert named(Register(KEY), f"Name,Email,Team\n{JO},jo@audit.example,Audit")[audit] == JO
    assert [named(Register(KEY), AUDIT + SALES)[each] for each in (audit, sales)] == [JO_AUDIT, JO_SALES]
    office.enrol(AUDIT)  # as a backup has it, from before the namesake came
    assert [each.mark_id for each in office.register.mark_id_holders()] == [audit]
    assert named(office.register, SALES)[sales] == JO_SALES


@pytest.mark.parametrize(("text", "name"), [(JO, f"{JO} (2)"), (SALES, JO_SALES)])
@pytest.mark.parametrize("own_id", ["", 17])
def test_nobody_inherits_from_a_forgotten_recipient(office, text, name, own_id):
    office.enrol(f"Name,Mark id\n{JO},{own_id}")
    gone = office.register.find(JO)
    office.register.retire([gone])
    for table in (Catalog(office.folder).recipients, Catalog(office.folder).identifiers):
        table.log.commit(Commit(removed=tuple(file.path for file in table.parts())))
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
