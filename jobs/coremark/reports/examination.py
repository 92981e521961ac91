"""How the findings came about: the scans that were run, and the rules that each name had to pass."""

from __future__ import annotations

import json
import shlex
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from coremark_core.attribution import RULES, Evidence, decide
from coremark_pipelines.options import Limits
from coremark_pipelines.results import Status
from coremark_pipelines.results.provenance import ScanRecord

SCANS_SHOWN = 10  # a folder that is scanned into every night has a scan for each night

_FLAGS = {"sources": "--source", "recipients_file": "--recipients"}  # the others are named as in Python


@dataclass(frozen=True)
class Scan:
    """One run of `scan` that some of the findings come from."""

    record: ScanRecord | None  # None for a release that recorded nothing
    suspects: str
    catalogs: tuple[str, ...]
    first: datetime
    last: datetime
    command: tuple[str, ...]  # its words, each quoted for a shell


@dataclass(frozen=True)
class Review:
    """A stored decision, made again from its stored evidence by this release's rules."""

    code: str | None  # of the decision; None if the evidence was not recorded, or cannot be read
    checked: tuple[int, ...] = ()  # the rules that were met, numbered from 1
    objecting: int | None = None  # the rule that withholds the name
    reason: str | None = None


def scans_of(findings: pa.Table) -> list[Scan]:
    """Return the scans that wrote some findings, the latest first."""
    totals = [("time", "min"), ("time", "max"), ("max_p", "max"), ("catalog", "distinct")]
    scans = []
    for row in findings.group_by(["scan", "suspect_root"]).aggregate(totals).to_pylist():
        record = ScanRecord.from_json(row["scan"]) if row["scan"] else None
        options = dict(record.options) if record else {"max_p": row["max_p_max"]}
        suspects = options.pop("suspects", row["suspect_root"])
        catalogs = [each.location for each in record.catalogs] if record else row["catalog_distinct"]
        key_ids = record.key_ids if record else ()
        keys = [f"KEYFILE-{key_id}" for key_id in key_ids] if len(key_ids) > 1 else ["KEYFILE"]
        words = ["coremark", "scan", suspects, "--results", "NEW-RESULTS"]
        words += _option_words({"key": keys, "catalog": catalogs} | options)
        scans.append(
            Scan(
                record,
                suspects,
                tuple(catalogs),
                row["time_min"],
                row["time_max"],
                tuple(map(shlex.quote, words)),
            )
        )
    return sorted(scans, key=lambda scan: scan.last, reverse=True)


def review(stored: str | None) -> Review:
    """Decide again on a finding's column `evidence`."""
    try:
        evidence = Evidence.from_json(stored or "")
    except (ValueError, TypeError):
        return Review(None)
    decision = decide(evidence)
    met: list[int] = []
    for number, rule in enumerate(RULES, 1):
        if rule.code == decision.code:
            return Review(decision.code, tuple(met), number, decision.reason)
        if not (rule.needs_catalog and evidence.key_alone):
            met.append(number)
    return Review(decision.code, tuple(met))


def review_names(findings: pa.Table) -> Counter[str]:
    """Count the names that this release's rules give too, withhold, and have no evidence to decide on."""
    outcomes: Counter[str] = Counter()
    for stored in findings.filter(pc.field("status") == Status.TRACED)["evidence"].to_pylist():
        again = review(stored)
        outcomes["unrecorded" if again.code is None else "withheld" if again.objecting else "upheld"] += 1
    return outcomes


def _option_words(options: Mapping[str, Any]) -> Iterator[str]:
    """Yield the command line for arguments of `coremark.scan`. A limit is given only if it was changed."""
    usual = asdict(Limits())
    for name, value in options.items():
        flag = _FLAGS.get(name, f"--{name.replace('_', '-')}")
        if name == "limits":
            yield from _option_words({key: each for key, each in value.items() if each != usual.get(key)})
        elif name == "password" and value:
            yield from (flag, "PASSWORD")
        elif value is True:
            yield flag
        elif value not in (None, False):
            for each in value if isinstance(value, list) else [value]:
                yield from (flag, each if isinstance(each, str) else json.dumps(each))
