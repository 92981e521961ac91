"""Commits, and the snapshot that a set of them makes. Nothing here reads or writes.

A commit adds and removes files, and names the commits before it. Writers do not wait for each other, so
the commits branch, and a snapshot is their union. A file's name is never used twice, so that union is the
same in any order. A checkpoint is a commit that stands for all those before it, which can then be deleted.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

from coremark_pipelines.storage.parts import TableFile
from coremark_pipelines.storage.seals import Sealer, is_signed

NAME = re.compile(r"(\d{6})-([0-9a-f]{16})-([0-9a-f]{40})\.(commit|checkpoint)")


@dataclass(frozen=True)
class Commit:
    """One change to a folder. Its file has two lines: these fields as JSON, and their signature."""

    epoch: int = 0  # raised to fence off the writers and readers that began before
    revision: int = 0  # above that of every commit and row that its writer had seen
    parents: tuple[str, ...] = ()
    added: tuple[TableFile, ...] = ()
    removed: tuple[str, ...] = ()  # paths, like the next two
    settled: tuple[str, ...] = ()  # compaction has now finished with them
    adopted: tuple[str, ...] = ()  # added for a writer that has not committed them, and may yet do so
    facts: Mapping[str, Any] = field(default_factory=dict)  # None deletes one
    covers: int = 0  # in a checkpoint, how many commits it stands for, with itself
    history: tuple[str, ...] = ()  # the names of the latest of those
    archives: tuple[str, ...] = ()  # and the files that have the names of the others
    public_key: str | None = None  # None if it is not sealed
    name: str = ""  # not stored, since it has the digest of the file

    def encoded(self, sealer: Sealer | None) -> tuple[Commit, bytes]:
        """Return this commit with its name and public key, and the content of its file."""
        sealed = replace(self, public_key=sealer.public_key if sealer else None)
        stored = {name: value for name, value in vars(sealed).items() if value and name != "name"}
        stored["added"] = [{it.name: getattr(file, it.name) for it in fields(file)} for file in self.added]
        body = json.dumps(stored, separators=(",", ":")).encode()
        content = b"%s\n%s\n" % (body, json.dumps({"signature": sealer and sealer.sign(body)}).encode())
        return replace(sealed, name=sealed._name_for(content)), content

    @classmethod
    def decoded(cls, name: str, content: bytes) -> Commit:
        """Return the commit in a file. ValueError: it is not as it was written."""
        try:
            body, seal = content.splitlines()
            stored = {key: _frozen(value) for key, value in json.loads(body).items()}
            added = tuple(TableFile(**it | {"span": tuple(it["span"])}) for it in stored.pop("added"))
            commit = cls(**stored, added=added, name=name)
            intact = commit._name_for(content) == name
            signed = not commit.public_key or is_signed(
                body, json.loads(seal)["signature"], commit.public_key
            )
        except (ValueError, KeyError, TypeError, AttributeError):
            intact = signed = False
        if not (intact and signed):
            raise ValueError("its signature is wrong" if intact else "it does not match its digest")
        return commit

    @property
    def tables(self) -> set[str]:
        """The tables that it changes."""
        paths = (*self.removed, *self.settled, *self.adopted)
        return {file.table for file in self.added} | {path.rpartition("/")[0] for path in paths}

    def _name_for(self, content: bytes) -> str:
        kind = "checkpoint" if self.covers else "commit"
        return f"{self.epoch:06}-{self.revision:016x}-{hashlib.sha256(content).hexdigest()[:40]}.{kind}"


def epoch_of(name: str) -> int:
    """Return the epoch in a commit's name."""
    return int(name[:6])


def revision_of(name: str) -> int:
    """Return the revision in a commit's name."""
    return int(name[7:23], 16)


@dataclass(frozen=True)
class Snapshot:
    """A folder's state at one moment: a checkpoint, the commits since, and what killed writers left."""

    checkpoint: Commit = field(default_factory=Commit)
    commits: Mapping[str, Commit] = field(default_factory=dict)  # by name
    uncommitted: tuple[TableFile, ...] = ()  # copies may exist for their rows, so they count

    def __reduce__(self) -> tuple[object, ...]:
        return Snapshot, (self.checkpoint, self.commits, self.uncommitted)

    @cached_property
    def in_order(self) -> list[Commit]:
        """The checkpoint, and then each commit after all that its writer had seen."""
        return [self.checkpoint, *(self.commits[name] for name in sorted(self.commits))]

    @property
    def epoch(self) -> int:
        return self.in_order[-1].epoch

    @cached_property
    def heads(self) -> tuple[str, ...]:
        """The commits that no other names as a parent."""
        parents = {name for commit in self.commits.values() for name in commit.parents}
        return tuple(each.name for each in self.in_order if each.name and each.name not in parents)

    @cached_property
    def digest(self) -> str:
        """One digest of all of this. Each commit's name covers its files and its parents."""
        uncommitted = sorted(f"{file.path} {file.size}" for file in self.pending)
        return hashlib.sha256("\n".join([*self.heads, *uncommitted]).encode()).hexdigest()

    @cached_property
    def facts(self) -> dict[str, Any]:
        latest = {name: value for commit in self.in_order for name, value in commit.facts.items()}
        return {name: value for name, value in latest.items() if value is not None}

    @cached_property
    def removed(self) -> set[str]:
        return {path for commit in self.in_order for path in commit.removed}

    @cached_property
    def committed(self) -> dict[str, TableFile]:
        """The files that the commits list, by path."""
        files: dict[str, TableFile] = {}
        for commit in self.in_order:
            for file in commit.added:
                files.setdefault(file.path, file)
            files |= {path: replace(files[path], settled=True) for path in commit.settled if path in files}
        return {path: file for path, file in files.items() if path not in self.removed}

    @cached_property
    def pending(self) -> list[TableFile]:
        """The uncommitted files that no commit has listed since they were found."""
        return [
            it for it in self.uncommitted if it.path not in self.committed and it.path not in self.removed
        ]

    def files_of(self, table: str) -> list[TableFile]:
        """Return the files of one table, in name order."""
        return sorted(self._by_table.get(table, ()), key=lambda file: file.name)

    def folded(self) -> Commit:
        """Return a checkpoint of this state, still without its revision and its history.

        An adopted file is remembered until its own writer's commit has come, even if it has been merged
        away. Otherwise that commit would list a file that is gone.
        """
        adopted = {path for commit in self.in_order for path in commit.adopted}
        for commit in self.commits.values():
            adopted -= {file.path for file in commit.added}.difference(commit.adopted)
        if self.epoch > self.checkpoint.epoch:  # no commit of those writers will count
            adopted.clear()
        return Commit(
            epoch=self.epoch,
            parents=self.heads,
            added=tuple(self.committed.values()),
            removed=tuple(sorted(adopted & self.removed)),
            adopted=tuple(sorted(adopted)),
            facts=self.facts,
            covers=self.checkpoint.covers + len(self.commits) + 1,
        )

    @cached_property
    def _by_table(self) -> dict[str, list[TableFile]]:
        tables = defaultdict(list)
        for file in (*self.committed.values(), *self.pending):
            tables[file.table].append(file)
        return tables


def _frozen(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value
