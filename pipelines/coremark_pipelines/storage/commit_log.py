"""Read and extend the commits of a catalog or of results, on any store and with no conditional write.

Every guarantee here rests on one pattern. Each side writes its own file first, and then lists the folder.
Of two that do so at the same moment, at least one sees the other.
"""

from __future__ import annotations

import hashlib
import math
import threading
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from coremark_pipelines.errors import CoreMarkError, DamagedError, Fenced
from coremark_pipelines.storage.cache import Cache
from coremark_pipelines.storage.commits import NAME, Commit, Snapshot, epoch_of, revision_of
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.parts import NEW, PART, SUFFIX, TableFile
from coremark_pipelines.storage.seals import Sealer
from coremark_pipelines.storage.threads import concurrently, in_background

FOLDER = "commits"
ARCHIVES = "archives"  # in that folder
HISTORY_NAMES = 1_000  # a checkpoint holds up to so many names of earlier commits, which is about 80 kB
_ONE_REQUEST_NAMES = 200  # a longer listing may be put together from several moments
RECENT_SECONDS = 1.0  # rows that are written so close together on a remote store count as simultaneous
SMALL_FILES_BYTES = 16 << 20  # of those from a remote store, which a compaction reads several times
_ATTEMPTS = 4  # at reading a folder while a compaction deletes from it
MISSING = "is missing"


@dataclass(frozen=True)
class LogFormat:
    """What a kind of folder holds, and who may write it."""

    tables: tuple[str, ...]  # their folders
    keyless: frozenset[str] = frozenset()  # the tables and facts that a job without the key may change
    shared: bool = True  # False: it has one writer, whose uncommitted files count for nothing


@dataclass(frozen=True)
class Damage:
    """A file that is not as the commits say."""

    path: str
    fault: str  # completes a sentence that begins with the path


_NO_CHECKPOINT = Damage(f"{FOLDER}/*.checkpoint", MISSING)


@dataclass(frozen=True)
class Survey:
    """How the files in the tables' folders differ from those that count."""

    damage: list[Damage] = field(default_factory=list)
    leftovers: list[TableFile] = field(default_factory=list)  # removed by a commit, or written too late
    strangers: list[TableFile] = field(default_factory=list)  # no writer of this format made them


class CommitLog:
    """One reader's or writer's view of a folder's commits. Threads may share it, and it can be pickled.

    `start` stands in for the checkpoint of a folder that has no commits. Without it, one must be there.
    A `lenient` log notes damage in `damage`, where any other raises.
    """

    def __init__(
        self,
        folder: Location,
        form: LogFormat,
        sealer: Sealer | None = None,
        start: Commit | None = None,
        *,
        lenient: bool = False,
    ) -> None:
        self.folder, self.format, self.sealer = folder, form, sealer
        self.damage: list[Damage] = []
        self.lease: Callable[[], None] | None = None  # raises if this process has lost the folder's lease
        self.guards: list[Callable[[], None]] = []  # called before each commit, in this process only
        self._start, self._lenient = start, lenient
        self._snapshot: Snapshot | None = None
        self._epoch: int | None = None
        self._heads: tuple[str, ...] = ()
        self._sealed = False
        self._revision = 0
        self._listed: list[str] = []
        self._listed_at = -math.inf
        self._lock = threading.RLock()
        self.small_files: Cache[bytes] = Cache(SMALL_FILES_BYTES, len)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the snapshot, which is large. Writing needs none, and reading loads it again."""
        return vars(self) | {
            "_snapshot": None,
            "_listed": [],
            "_listed_at": -math.inf,
            "_lock": None,
            "lease": None,
            "guards": [],
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    @property
    def snapshot(self) -> Snapshot:
        """The state at the last refresh, with this log's own commits since."""
        if self._snapshot is None:
            self.survey()
        assert self._snapshot is not None
        return self._snapshot

    @snapshot.setter
    def snapshot(self, snapshot: Snapshot) -> None:
        self._snapshot, self._epoch, self._heads = snapshot, snapshot.epoch, snapshot.heads
        self._sealed = snapshot.checkpoint.public_key is not None
        self.observe(max(commit.revision for commit in snapshot.in_order))

    @property
    def epoch(self) -> int:
        return self.snapshot.epoch if self._epoch is None else self._epoch

    @property
    def has_key(self) -> bool:
        """Whether it has the key, or the folder is not sealed."""
        return self.sealer is not None or not self._sealed

    def may_write(self, name: str) -> bool:
        """Tell whether this log can change a table or a fact, or would need the key for that."""
        return self.has_key or name in self.format.keyless

    def require_key_for(self, names: Iterable[str]) -> None:
        """Raise unless this log may change all of these tables and facts."""
        if refused := [name for name in names if not self.may_write(name)]:
            raise CoreMarkError(f"{self.folder} is sealed, so changing its {refused[0]} needs --key.")

    def vouches_for(self, file: TableFile, footer_sha256: str) -> bool:
        """Tell whether an uncommitted file is a writer's. Without the key, that cannot be disproved."""
        if not (self._sealed and self.sealer):
            return True
        keyless = file.table in self.format.keyless and file.is_tagged_by(None, footer_sha256)
        return keyless or file.is_tagged_by(self.sealer, footer_sha256)

    def observe(self, revision: int) -> None:
        """Note a revision, so that all later ones are above it."""
        with self._lock:
            self._revision = max(self._revision, revision)

    def next_revision(self) -> int:
        """Return the time in nanoseconds or, if this host's clock is behind, one above all that was seen."""
        with self._lock:
            self._revision = max(self._revision + 1, time.time_ns())
            return self._revision

    def check_epoch(self) -> None:
        """Raise Fenced if the epoch has risen. This takes one listing."""
        if self.format.shared:
            self._fence(self.epoch, self._list())

    def look_ahead(self) -> None:
        """Before writing, learn the latest revision, and spare the work if the epoch has risen."""
        if not self.folder.url or time.monotonic() - self._listed_at > RECENT_SECONDS:
            self.check_epoch()

    def refresh(self) -> Snapshot:
        """Take in what others have committed, which takes one listing and a read of each new commit."""
        with self._lock:
            before = self._snapshot
            if before is None or not before.checkpoint.name:
                self.survey()
            elif self._load().checkpoint is not before.checkpoint and before.pending:
                self.survey()  # they may have been merged away
            return self.snapshot

    def survey(self) -> Survey:
        """Refresh, and also list each table's folder, for the files that are lost or not committed."""
        with self._lock:
            folders = in_background(self.folder.names).result if self.folder.url else self.folder.names
            expected = self._load().committed
            present = {*folders(), *(path.partition("/")[0] for path in expected)}
            tables = [table for table in self.format.tables if table.partition("/")[0] in present]
            listings = self.side_by_side(lambda table: (self.folder / table).sizes(), tables)
            found = {
                f"{table}/{name}": TableFile.listed(table, name, size)
                for table, sizes in zip(tables, listings, strict=True)
                for name, size in sizes.items()
                if not name.startswith((".", "_"))  # other tools read all the rest as Parquet
            }
            if found.keys() != expected.keys():  # a writer may have been at work since the first step
                self._load()
            survey = self._compare(expected, found)
            self._report(survey.damage)
            return survey

    def commit(self, change: Commit, *, raising_epoch: bool = False) -> None:
        """Make a change count. Raises Fenced if it may be too late, and then nothing may be published."""
        epoch = self.epoch + raising_epoch
        self.require_key_for([*change.tables, *change.facts])
        for guard in self.guards:
            guard()
        if (lease := self.lease) and (change.removed or change.adopted or raising_epoch):
            lease()
        with self._lock:
            base = self._snapshot
            change = replace(change, epoch=epoch, revision=self.next_revision(), parents=self._heads)
        commit = self._write(change)
        with self._lock:
            self._epoch, now = epoch, self._snapshot
            if now is None:
                self._heads = (*(name for name in self._heads if name not in commit.parents), commit.name)
            elif base is not None and now.checkpoint is base.checkpoint:
                self.snapshot = replace(now, commits={**now.commits, commit.name: commit})
            else:  # another thread has moved on to a checkpoint, which may stand for this commit
                self._load()
        self.check_epoch()

    def create(self, facts: Mapping[str, Any]) -> None:
        """Write the first checkpoint of an empty folder. The caller holds the lease."""
        self.snapshot = Snapshot(self._write(Commit(1, self.next_revision(), facts=facts, covers=1)))
        self._listed = [self.snapshot.checkpoint.name]

    def checkpoint(self, **facts: Any) -> None:
        """Fold the snapshot's commits into one, and delete them. Hold the lease, and have no leftovers."""
        with self._lock:
            snapshot = self.snapshot
            if self.lease:  # so that whoever takes over has seen no less
                self.lease()
            earlier = snapshot.checkpoint
            lost = {each.path.rpartition("/")[2] for each in self.damage}  # only a repair gets here with any
            archives_left = (name for name in earlier.archives if name not in lost)
            rivals = [name for name in self._listed if name.endswith("checkpoint")]
            names, archives = sorted({*snapshot.commits, *rivals}), tuple(archives_left)
            if len(earlier.history) + len(names) > HISTORY_NAMES and earlier.history:
                archives += (self._archive(earlier.history),)
            else:
                names = sorted({*earlier.history, *names})
            kept = {name: value for name, value in (snapshot.facts | facts).items() if value is not None}
            folded = replace(snapshot.folded(), history=tuple(names), archives=archives, facts=kept)
            checkpoint = self._write(replace(folded, revision=self.next_revision()))
            obsolete = sorted({*self._listed, *snapshot.commits}, key=lambda name: name.endswith("commit"))
            self.snapshot = Snapshot(checkpoint, {}, tuple(snapshot.pending))
            self._listed = [checkpoint.name]
        (self.folder / FOLDER).remove_files(obsolete)

    def descends_from(self, name: str) -> bool:
        """Tell whether a commit is part of the snapshot, however long ago it was folded."""
        return not self._unknown([name], self.snapshot, self._listed)

    def delete(self, paths: Iterable[str]) -> None:
        """Delete files that count no longer."""
        self.folder.remove_files(sorted(paths))

    def clear_leftovers(self) -> None:
        """Survey, and delete what was removed or came too late. That is final, so it needs no lease."""
        self.delete(file.path for file in self.survey().leftovers)
        late = [name for name in self._listed if epoch_of(name) < self.snapshot.checkpoint.epoch]
        (self.folder / FOLDER).remove_files(late)

    def archives(self) -> list[str]:
        """Return the paths of the files that have the names of long folded commits."""
        return [f"{FOLDER}/{ARCHIVES}/{name}" for name in self.snapshot.checkpoint.archives]

    def archived_names(self, path: str) -> list[str]:
        """Return the names in one of those files."""
        with suppress(FileNotFoundError):
            if path.endswith(f"{hashlib.sha256(content := (self.folder / path).read()).hexdigest()}.txt"):
                return content.decode().split()
        self._report([Damage(path, "is missing or damaged")])
        return []

    def side_by_side(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Call a function for each item, and on a remote store make those calls at the same time."""
        return concurrently(function, items) if self.folder.url else list(map(function, items))

    def _list(self) -> list[str]:
        """List the commits. A long listing could miss both a commit and the checkpoint that replaced it."""

        def listing() -> list[str]:
            return [name for name in (self.folder / FOLDER).names() if NAME.fullmatch(name)]

        def checkpoints(names: list[str]) -> list[str]:
            return [name for name in names if name.endswith("checkpoint")]

        self._listed_at, names = time.monotonic(), listing()
        while len(names) > _ONE_REQUEST_NAMES and checkpoints(again := listing()) != checkpoints(names):
            names = again
        self.observe(max(map(revision_of, names), default=0))
        return names

    def _fence(self, epoch: int | None, names: Sequence[str]) -> None:
        if self._lenient:  # the epoch may seem to have risen only because a commit cannot be read
            return
        if epoch is not None and names and epoch_of(names[-1]) > max(epoch, self._epoch or 0):
            raise Fenced(
                f"A `coremark forget`, a repair or an upgrade began on {self.folder} while this job ran. "
                "Run it again."
            )

    def _load(self) -> Snapshot:
        """Read the commits that are new. What looks like damage may be a checkpoint that is being made."""
        before = self._snapshot or Snapshot()
        known = {commit.name: commit for commit in before.in_order}
        for _ in range(_ATTEMPTS):
            self._fence(self._epoch, names := self._list())
            unread = [name for name in names if name not in known]
            read = dict(zip(unread, self.side_by_side(self._read, unread), strict=True))
            known |= {name: commit for name, commit in read.items() if isinstance(commit, Commit)}
            snapshot = self._assemble([known[name] for name in names if name in known], before)
            damage = [each for each in read.values() if isinstance(each, Damage)]
            if not (damage := damage + self._faults(snapshot, before, names)):
                break
        self._report(damage)
        self.snapshot, self._listed = snapshot, names
        return snapshot

    def _read(self, name: str) -> Commit | Damage:
        try:
            return Commit.decoded(name, (self.folder / FOLDER / name).read())
        except FileNotFoundError:
            return Damage(f"{FOLDER}/{name}", MISSING)
        except ValueError as error:
            return Damage(f"{FOLDER}/{name}", f"is damaged: {error}")

    def _assemble(self, found: list[Commit], before: Snapshot) -> Snapshot:
        """Of two checkpoints, one is by a job that slept, and it stands for fewer commits."""
        checkpoints = (commit for commit in found if commit.covers)
        checkpoint = max(checkpoints, key=lambda it: (it.epoch, it.covers, it.name), default=self._start)
        checkpoint = checkpoint or Commit()
        folded = set(checkpoint.history)
        commits = {
            commit.name: commit
            for commit in found
            if not commit.covers and commit.name not in folded and commit.epoch >= checkpoint.epoch
        }
        if checkpoint is before.checkpoint and commits.keys() == before.commits.keys():
            return before
        return Snapshot(checkpoint, commits, before.uncommitted)

    def _faults(self, snapshot: Snapshot, before: Snapshot, listed: list[str]) -> list[Damage]:
        checkpoint, faults = snapshot.checkpoint, []
        if not checkpoint.name and self._start is None:
            return [_NO_CHECKPOINT]
        if self.sealer and checkpoint.public_key not in {None, self.sealer.public_key}:
            faults.append(Damage(f"{FOLDER}/{checkpoint.name}", "is sealed with another key"))
        fresh = [commit for name, commit in snapshot.commits.items() if name not in before.commits]
        for commit in fresh if checkpoint.public_key else ():
            keyless = not commit.public_key and {*commit.tables, *commit.facts} <= self.format.keyless
            if commit.public_key != checkpoint.public_key and not (
                keyless and commit.epoch == checkpoint.epoch
            ):
                faults.append(Damage(f"{FOLDER}/{commit.name}", "was not written with the key"))
        needed = {*self._heads, *(name for commit in fresh for name in commit.parents)}
        return faults + [Damage(f"{FOLDER}/{it}", MISSING) for it in self._unknown(needed, snapshot, listed)]

    def _unknown(self, names: Collection[str], snapshot: Snapshot, listed: list[str]) -> list[str]:
        checkpoint = snapshot.checkpoint
        left = set(names).difference(listed, snapshot.commits, [checkpoint.name], checkpoint.history)
        for archive in reversed(checkpoint.archives):
            low, high = (int(text, 16) for text in archive.split("-")[:2])
            if any(low <= revision_of(name) <= high for name in left):
                left.difference_update(self.archived_names(f"{FOLDER}/{ARCHIVES}/{archive}"))
        return sorted(left)

    def _compare(self, expected: Mapping[str, TableFile], found: Mapping[str, TableFile]) -> Survey:
        snapshot, survey, uncommitted = self.snapshot, Survey(), []
        for path, file in snapshot.committed.items():
            if path in found and found[path].size != file.size:
                fault = f"is damaged: it has {found[path].size:,} bytes, and was written with {file.size:,}"
                survey.damage.append(Damage(path, fault))
            elif path in expected and path not in found and file.table in self.format.tables:
                survey.damage.append(Damage(path, MISSING))
        epoch = snapshot.checkpoint.epoch
        for path in sorted(found.keys() - snapshot.committed.keys()):
            file = found[path]
            ours = file.name.startswith((NEW, PART)) and file.name.endswith(SUFFIX)
            if path not in snapshot.removed and not (ours and (file.epoch or not epoch)):
                survey.strangers.append(file)
            elif path in snapshot.removed or file.epoch < epoch or (epoch and not self.format.shared):
                survey.leftovers.append(file)
            else:
                uncommitted.append(file)
        if not epoch and any(file.epoch for file in uncommitted):
            survey.damage.append(_NO_CHECKPOINT)
        self.snapshot = replace(snapshot, uncommitted=tuple(uncommitted))
        return survey

    def _report(self, damage: Sequence[Damage]) -> None:
        if damage and not self._lenient:
            raise damaged(self.folder / damage[0].path, damage[0].fault)
        self.damage += [each for each in damage if each not in self.damage]

    def _write(self, change: Commit) -> Commit:
        commit, content = change.encoded(self.sealer)
        (self.folder / FOLDER / commit.name).write(content, durable=True)
        return commit

    def _archive(self, names: Sequence[str]) -> str:
        content, revisions = "\n".join(names).encode(), list(map(revision_of, names))
        name = f"{min(revisions):016x}-{max(revisions):016x}-{hashlib.sha256(content).hexdigest()}.txt"
        (self.folder / FOLDER / ARCHIVES / name).write(content, durable=True)
        return name


def damaged(file: Location, fault: str) -> DamagedError:
    """Return the error for a file that is not as the commits say."""
    return DamagedError(f"{file} {fault}. Restore the whole folder from a backup.")
