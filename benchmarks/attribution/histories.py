"""Draw an office's history at random, keep track of who could see which strokes, and then leak them."""

from __future__ import annotations

import random
import shutil
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow.dataset

import coremark
from benchmarks.attribution.routes import DPI, HARMLESS, ROUTES, live_page, picture_page, png, saved, shown
from coremark_core.arrays import Grey
from coremark_core.keys import Key
from coremark_core.simulation import Screen

PEOPLE = ("ann", "bob", "cy", "dee")
STEPS = {"issue": 2, "quote": 5, "preview": 2, "issue_again": 1, "forget": 1, "rebuild": 1}  # and their odds


@dataclass
class Outcome:
    """What the leaks at the end of some histories named."""

    leaks: int = 0
    wrong: list[str] = field(default_factory=list)  # a name for strokes that someone else could see too
    due: int = 0  # leaks of strokes that only one person could see
    withheld: list[str] = field(default_factory=list)  # those among them that did not name that person
    steps: Counter[str] = field(default_factory=Counter)


@dataclass
class _Leak:
    content: bytes
    suffix: str
    nameable: set[str]  # those who alone could see some of its strokes
    due: bool = False  # it must name them


class History:
    """An archive with its catalog, and the truth about it."""

    def __init__(self, home: Path, seed: int) -> None:
        self._home, self._seed, self._random = home, seed, random.Random(seed)
        self._archive, self._output = home / "archive", home / "output-0"
        self._archive.mkdir(parents=True)
        key = Key(self._random.randbytes(32))
        (home / "key").write_text(f"coremark-key-1:{key.secret.hex()}:{key.key_id}\n")
        here = coremark.Execution(workers=0)
        self._places = {"key": home / "key", "catalog": home / "catalog", "execution": here}
        self._originals: dict[str, set[str]] = {}  # with the people who were given each
        self._copies: dict[tuple[str, str], bytes] = {}  # by original and person
        self._passed_on: set[tuple[str, str]] = set()
        self._filed: list[str] = []  # and not forgotten
        self._leaks: dict[str, _Leak] = {}
        self.log: list[str] = []

    def run(self, steps: int, outcome: Outcome) -> None:
        """Take so many steps, and then leak every copy and every file that quotes one."""
        for step in ["issue", *self._random.choices(list(STEPS), list(STEPS.values()), k=steps - 1)]:
            getattr(self, step)()
            outcome.steps[step] += 1
        for (name, person), copy in self._copies.items():
            alone = (name, person) not in self._passed_on
            self._leak_picture(f"{person}'s {name}", shown(copy), {person} if alone else set(), alone)
        named = self._scan()
        for label, leak in self._leaks.items():
            said = f"seed {self._seed}: {label} named {sorted(named[label])} after: {'; '.join(self.log)}"
            outcome.leaks, outcome.due = outcome.leaks + 1, outcome.due + leak.due
            outcome.wrong += [said] * bool(named[label] - leak.nameable)
            outcome.withheld += [said] * (leak.due and not leak.nameable <= named[label])

    def issue(self) -> None:
        seed, live = self._new_seed(), self._random.random() < 0.5
        name = f"plan-{len(self.log)}{'.pdf' if live else '.png'}"
        (self._archive / name).write_bytes(saved(live_page(seed)) if live else png(picture_page(seed)))
        self._originals[name] = set()
        self._embed(name, self._random.sample(PEOPLE, 2))

    def issue_again(self) -> None:
        self._embed(self._random.choice([*self._originals, *self._filed]), [self._random.choice(PEOPLE)])

    def quote(self) -> None:
        (name, person), route = self._random.choice(sorted(self._copies)), self._random.choice(list(ROUTES))
        filed = ROUTES[route](self._copies[name, person], self._new_seed())
        self._passed_on.add((name, person))
        memo, reader = (
            f"memo-{len(self.log)}{filed.suffix}",
            self._random.choice(sorted({*PEOPLE} - {person})),
        )
        self.log.append(f"{memo} has {person}'s {name} {route}")
        self._file(memo, filed.content, reader)
        self._leaks[f"the archive's {memo}"] = _Leak(filed.content, filed.suffix, set())
        self._leak_picture(f"what {memo} holds", filed.picture, set())
        if (copy := self._output / reader / memo).exists():  # or it was refused
            self._leaks[f"{reader}'s {memo}"] = _Leak(copy.read_bytes(), filed.suffix, {reader})

    def preview(self) -> None:
        name, route = self._random.choice(list(self._originals)), self._random.choice(list(HARMLESS))
        filed = HARMLESS[route]((self._archive / name).read_bytes(), self._new_seed())
        self.log.append(f"a {route} of {name}")
        self._file(f"other-{len(self.log)}{filed.suffix}", filed.content, self._random.choice(PEOPLE))

    def forget(self) -> None:
        if self._filed:
            name = self._filed.pop(self._random.randrange(len(self._filed)))
            self.log.append(f"{name} is forgotten")
            coremark.forget(**self._places, sources=[name], confirm=True)

    def rebuild(self) -> None:
        """Lose the catalog, and mark the archive again in any order, so that a memo may come first."""
        self.log.append("the catalog is rebuilt")
        shutil.rmtree(self._home / "catalog")
        self._output = self._home / f"output-{len(self.log)}"
        names = sorted(path.name for path in self._archive.iterdir())
        self._filed = [name for name in names if name not in self._originals]
        if self._random.random() < 0.5:
            coremark.embed(self._archive, self._output, recipients=PEOPLE, **self._places)
            return
        for name in self._random.sample(names, len(names)):
            self._embed(name, sorted(self._originals.get(name) or [self._random.choice(PEOPLE)]))

    def _file(self, name: str, content: bytes, reader: str) -> None:
        (self._archive / name).write_bytes(content)
        self._filed.append(name)
        self._embed(name, [reader], allow_marked=self._random.random() < 0.3)

    def _embed(self, name: str, people: list[str], allow_marked: bool = False) -> None:
        self.log.append(f"{name} goes to {', '.join(people)}{' with --allow-marked' * allow_marked}")
        coremark.embed(
            self._archive / name, self._output, recipients=people, allow_marked=allow_marked, **self._places
        )
        for person in people if name in self._originals else ():
            self._originals[name].add(person)
            self._copies.setdefault((name, person), (self._output / person / name).read_bytes())

    def _leak_picture(self, label: str, picture: Grey, nameable: set[str], due: bool = False) -> None:
        self._leaks[label] = _Leak(png(Screen(dpi=200).show(picture, DPI)), ".png", nameable, due)

    def _scan(self) -> dict[str, set[str]]:
        (suspects := self._home / "suspects").mkdir()
        labels = {f"{number}{leak.suffix}": label for number, (label, leak) in enumerate(self._leaks.items())}
        for file, label in labels.items():
            (suspects / file).write_bytes(self._leaks[label].content)
        coremark.scan(suspects, results=self._home / "results", **self._places)
        named = defaultdict(set)
        for row in pyarrow.dataset.dataset(self._home / "results/findings").to_table().to_pylist():
            if row["status"] == "traced":
                named[labels[row["path"]]].add(row["recipient"])
        return named

    def _new_seed(self) -> int:
        return self._random.randrange(1 << 30)
