"""The mark id: read with the key alone, as a fallback, and overruled by the fingerprint."""

import math
import shutil

import numpy as np
import pytest
from archives import read_table
from leaks import LEGAL, RECIPIENTS, save, text_page, write_key

from coremark import CoreMarkError
from coremark.cli.scan import _hints
from coremark_core.blind.reader import Observation
from coremark_core.cores.moves import apply_moves
from coremark_core.keys import Key, Recipient
from coremark_core.mark.analysis import analyze_page
from coremark_core.mark.marking import mark_moves
from coremark_core.mark.message import slot_bits
from coremark_pipelines.keyfile import read_key
from coremark_pipelines.storage.location import Location
from coremark_pipelines.tracing.examining import PageReading, Tracer
from coremark_pipelines.tracing.verdicts import verdicts

KEY = Key(bytes(32))


@pytest.fixture
def suspects(owner, tmp_path):
    (tmp_path / "suspects").mkdir()
    shutil.copy(owner.copy_file(LEGAL, "memo.png"), tmp_path / "suspects")
    return tmp_path / "suspects"


def with_mark_id_of_legal(owner, page):
    """Another name with the same mark id has the same thick and thin strokes, but another fingerprint."""
    forger = Recipient("forger", owner.recipient(LEGAL)["mark_id"])
    moves = mark_moves(analyze_page(page, bilevel=False), read_key(Location.parse(owner.key)), forger)
    return apply_moves(page, moves)


def test_the_key_alone_gives_the_mark_id_and_a_list_gives_the_name(owner, suspects, tmp_path):
    save(suspects / "unmarked.png", text_page(1))
    summary = owner.scan(suspects, tmp_path / "results", catalog=None)
    (found,) = summary.findings
    assert (found.mark_id, found.recipient, found.reader) == (
        owner.recipient(LEGAL)["mark_id"],
        None,
        "blind",
    )
    assert (summary.not_found, found.reason_code) == (1, "lead")
    assert "only leads" in " ".join(_hints(summary, named=False))
    (tmp_path / "names.txt").write_text("\n".join(RECIPIENTS[:3]))
    summary = owner.scan(suspects, tmp_path / "results", catalog=None, recipients_file=tmp_path / "names.txt")
    assert [each.recipient for each in summary.findings] == [LEGAL]


def test_a_wrong_key_is_refused_by_the_catalog_and_names_nobody_without_it(owner, suspects, tmp_path):
    wrong = write_key(tmp_path / "wrong", "another owner")
    with pytest.raises(CoreMarkError, match="Wrong key"):
        owner.scan(suspects, tmp_path / "results", key=wrong)
    assert not (tmp_path / "results").exists()
    summary = owner.scan(suspects, tmp_path / "results", key=wrong, catalog=None)
    assert (summary.traced, summary.not_found) == (0, 1)
    with pytest.raises(CoreMarkError, match="Wrong key"):
        owner.scan(suspects, tmp_path / "results", catalog=None)


def test_the_fingerprint_overrules_a_transplanted_mark_id(owner, tmp_path):
    save(tmp_path / "forged.png", with_mark_id_of_legal(owner, text_page(1)))
    assert owner.scan(tmp_path / "forged.png", tmp_path / "blind", catalog=None).traced == 1
    summary = owner.scan(tmp_path / "forged.png", tmp_path / "results", blind=True)
    assert (summary.traced, summary.recognized) == (0, 1)


def test_a_page_that_the_catalog_lacks_falls_back_on_the_mark_id(owner, tmp_path):
    page = text_page(77)
    page[:190] = text_page(1)[:190]  # the first lines are those of a catalogued page, like a letterhead
    save(tmp_path / "other.png", with_mark_id_of_legal(owner, page))
    owner.scan(tmp_path / "other.png", tmp_path / "results", blind=True)
    (row,) = read_table(tmp_path / "results/findings")
    assert (row["recipient"], row["reader"], row["source"]) == (LEGAL, "blind", None)
    assert row["log10_p"] >= math.log10(2 / 2**32) - 1e-9  # it has half of the budget
    assert owner.scan(tmp_path / "other.png", tmp_path / "results").traced == 0


def blind_verdicts(pages):
    """Judge a file from each page's soft values."""
    readings = [
        PageReading(page, observations=(None if soft is None else Observation(soft, 7.0),))
        for page, soft in enumerate(pages, 1)
    ]
    found = verdicts(Tracer((KEY,), ({},), 1e-6, 0.0), lambda: readings)
    return [verdict.finding for verdict in found if verdict.finding.status == "traced"]


def soft_values(mark_id, noise, seed=0):
    signs = np.where(slot_bits(KEY, mark_id), 1.0, -1.0)
    return (signs + np.random.default_rng(seed).normal(0, noise, len(signs))).astype(np.float32)


def test_weak_pages_are_pooled_beside_another_recipients_clear_page():
    found = blind_verdicts([20 * soft_values(1, 0.1), *(soft_values(2, 2.2, seed) for seed in range(8))])
    assert [(each.page, each.mark_id) for each in found] == [(1, 1), (None, 2)]


def test_every_page_that_was_tried_takes_a_share_of_the_budget():
    (alone,), (among,) = (blind_verdicts([soft_values(1, 0.1), *[None] * others]) for others in (0, 49))
    assert among.log10_p == pytest.approx(alone.log10_p + 2)  # half for the pool, the rest over 50 pages
