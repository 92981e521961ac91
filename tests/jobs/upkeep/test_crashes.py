"""Whatever write is the last, and whatever file is lost, a scan is right or refuses, and never names another.

Bob is given a memo that quotes Ann's copy of a plan, so the catalog must keep his leak from naming her. A job
runs once, and its folders are saved before each of its writes and deletions, as a kill there would leave
them. Every such state is opened and compared with its copies. A seeded sample is also scanned, run to its end
and checked. To try them all, set COREMARK_CRASH_SAMPLE=1000, and choose others with COREMARK_CRASH_SEED.
"""

import os
import random
import shutil
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from archives import Owner, digests, page, read_table, tiff
from PIL import Image

import coremark
from coremark import CoreMarkError
from coremark_pipelines.catalog import CatalogSnapshot
from coremark_pipelines.keyfile import read_key
from coremark_pipelines.storage.location import Location

GOLDEN = Path(__file__).parents[2] / "golden"
SAMPLE, SEED = int(os.environ.get("COREMARK_CRASH_SAMPLE", "3")), os.environ.get("COREMARK_CRASH_SEED", "1")


@pytest.fixture(autouse=True)
def without_fsync(monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)


class Scene(Owner):
    """An owner whose catalog and output can be saved, and put back in their places."""

    def save(self):
        saved = self.home / "saved" / str(len(list(self.home.glob("saved/*"))))
        for folder in filter(Path.exists, (self.catalog, self.output)):
            shutil.copytree(folder, saved / folder.name, copy_function=os.link)  # no file changes in place
        return saved

    def restore(self, saved):
        for folder in (self.catalog, self.output):
            shutil.rmtree(folder, ignore_errors=True)
            if (saved / folder.name).exists():
                shutil.copytree(saved / folder.name, folder, copy_function=os.link)

    @contextmanager
    def saving_at_each_step(self):
        states, one_at_a_time = [], threading.RLock()

        def saving(change):
            def call(location, *arguments, **options):
                with one_at_a_time:
                    if ".leases" not in location.path and ".coremark-tmp" not in location.path:
                        states.append(self.save())
                    return change(location, *arguments, **options)

            return call

        with pytest.MonkeyPatch.context() as patch:
            for name in ("write", "remove"):
                patch.setattr(Location, name, saving(getattr(Location, name)))
            yield states
        assert len(states) > 10

    def each_of(self, states):
        """Put each state in place, and yield whether it is in the sample."""
        sample = random.Random(SEED).sample(states, min(SAMPLE, len(states)))
        for state in states:
            self.restore(state)
            yield state in sample

    def opened(self, **options):
        return CatalogSnapshot.open(
            Location.parse(self.catalog), read_key(Location.parse(self.key)), **options
        )

    def named(self, *files):
        return [name for name, _ in self.traced(*files)]

    def problems(self):
        return [problem.kind for problem in coremark.check(self.catalog, key=self.key).problems]

    def give_bob_the_memo(self):
        return self.embed("Bob", source=self.home / "memos", allow_marked=True)


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    scene = Scene(tmp_path_factory.mktemp("crashes"))
    scene.add("plan.tif", tiff(page(0)))
    scene.add("own.tif", tiff(page(2)))
    scene.embed("Ann")
    scene.own = shutil.copy(scene.output / "Ann/own.tif", scene.home / "own.tif")
    scene.quoted = shutil.copy(scene.output / "Ann/plan.tif", scene.home / "quoted.tif")
    assert scene.named(scene.own, scene.quoted) == ["Ann", "Ann"]
    scene.before = scene.save()
    memo = np.concatenate([np.array(page(1)), np.array(Image.open(scene.quoted))])
    (scene.home / "memos").mkdir()
    (scene.home / "memos/memo.tif").write_bytes(tiff(Image.fromarray(memo)))
    with scene.saving_at_each_step() as scene.embedding:
        scene.give_bob_the_memo()
    scene.after, scene.final = scene.save(), scene.state()
    assert scene.named(scene.own, scene.quoted) == ["Ann"]
    return scene


def test_embed_and_its_compaction_are_killed_at_every_step(scene):
    published = set()
    for sampled in scene.each_of(scene.embedding):
        catalog, copies = scene.opened(), digests(scene.output)
        issues = catalog.issues(row["page_id"] for row in read_table(scene.after / "catalog/pages"))
        assert copies.items() <= {issue.output: issue.output_sha256 for issue in issues}.items()
        assert {issue.page_id for issue in issues} <= set(catalog.features.read(["page_id"])[0].to_pylist())
        assert all(catalog.reference(issue.page_id) for issue in issues)
        published.add(bob_has_it := "Bob/memo.tif" in copies)
        assert len(catalog.quotations.read()) or "Bob" not in {issue.recipient for issue in issues}
        if sampled:
            assert scene.named(scene.own, *[scene.quoted] * bob_has_it) == ["Ann"]
            assert scene.problems() == []
            scene.give_bob_the_memo()
            assert len(os.listdir(scene.catalog / "index")) == len(os.listdir(scene.after / "catalog/index"))
            assert scene.state() == scene.final and scene.problems() == []
    assert published == {False, True}


def test_forget_is_killed_at_every_step(scene):
    def forget():
        return coremark.forget(
            scene.catalog, key=scene.key, sources="memo.tif", recipients="Bob", confirm=True
        )

    def has_bob():
        return "Bob" in scene.opened().issued.read(["recipient"])[0].to_pylist()

    scene.restore(scene.after)
    with scene.saving_at_each_step() as states:
        forget()
    outcomes = set()
    for sampled in scene.each_of(states):
        try:
            outcomes.add(outcome := "whole" if has_bob() else "forgotten")
            assert len(scene.opened().quotations.read())
        except CoreMarkError as error:
            assert "coremark forget" in str(error)
            outcomes.add(outcome := "refused")
        if sampled and outcome != "forgotten":
            forget()
        if sampled or outcome == "forgotten":
            files = [file for file in scene.catalog.rglob("*") if file.is_file()]
            assert not [
                file for file in files if b"memo.tif" in file.read_bytes() or b'"Bob"' in file.read_bytes()
            ]
            assert not has_bob() and scene.problems() == []
            assert scene.named(scene.own, scene.quoted) == ["Ann"]
    assert outcomes == {"whole", "refused", "forgotten"}


@pytest.mark.parametrize(("release", "copy"), [("v1", "letter.tif"), ("mark-biased", "note.tif")])
def test_the_upgrade_of_each_release_is_killed_at_every_step(tmp_path, release, copy):
    heir, golden = Scene(tmp_path), GOLDEN / release
    heir.key = golden / "key"
    shutil.copytree(golden / "catalog", heir.catalog)
    tables = {
        folder.name: read_table(folder)
        for folder in golden.glob("catalog/*")
        if any(folder.glob("*.parquet"))
    }

    def is_whole():
        catalog = heir.opened()
        for name in tables.keys() - {"features", "characters"}:  # which have no order within a page
            now = catalog.readers[name].select(None).to_pylist()
            assert all(any(old.items() <= row.items() for row in now) for old in tables[name]), name
        return len(catalog.characters.reader().stored(None, ["page_id"])) >= len(tables["characters"])

    with heir.saving_at_each_step() as states:
        heir.embed("Legal")
    for sampled in heir.each_of(states):
        assert is_whole()
        if sampled:
            assert heir.named(golden / "copies/Audit" / copy) == ["Audit"]
            heir.embed("Legal")
            assert is_whole() and heir.problems() == [] and heir.opened().sealed
            assert len(heir.rows("characters")) == len(tables["characters"])


@pytest.mark.parametrize("spoil", [Path.unlink, lambda file: _flip_a_bit(file)], ids=["lost", "changed"])
def test_each_file_of_the_catalog_is_spoiled_in_turn(scene, spoil):
    files = [file.relative_to(scene.after) for file in scene.after.glob("catalog/**/*") if file.is_file()]
    files = sorted(file for file in files if (scene.after / file).stat().st_size)
    sample = random.Random(SEED).sample(files, min(SAMPLE, len(files)))
    assert len(files) > 20
    for file in files:
        scene.restore(scene.after)
        spoil(scene.home / file)
        if spoil is Path.unlink or file in sample:
            with suppress(CoreMarkError):
                assert scene.named(scene.own, scene.quoted) == ["Ann"], file
        if file.name not in {"segments.json", "coremark.json"}:  # a lost index is built again
            assert scene.problems(), file


def test_no_folder_of_the_catalog_can_be_put_back_to_before_the_memo(scene):
    for folder in [*(each.name for each in scene.after.glob("catalog/[!.]*") if each.is_dir()), "."]:
        scene.restore(scene.after)
        shutil.rmtree(scene.catalog / folder if folder != "." else scene.catalog)
        shutil.copytree(scene.before / "catalog" / folder, scene.catalog / folder)
        with suppress(CoreMarkError):
            assert scene.named(scene.own, scene.quoted) == ["Ann"], folder


def _flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[random.Random(f"{SEED} {len(content)}").randrange(len(content))] ^= 1
    file.unlink()  # it is a link to the saved one
    file.write_bytes(content)
