"""Invisibly mark an archive for each recipient, and trace leaked pages back to a copy.

Names are imported when first used, so that the command line starts quickly.
"""

from __future__ import annotations

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from coremark.api.analyze import analyze
    from coremark.api.embed import embed
    from coremark.api.evaluate import evaluate
    from coremark.api.history import history
    from coremark.api.issuer import Issuer
    from coremark.api.keygen import keygen
    from coremark.api.report import ReportSummary, report
    from coremark.api.scan import scan
    from coremark.api.upkeep import check, forget, hold
    from coremark.api.verify import verify
    from coremark_pipelines.errors import (
        AlreadyMarkedSource,
        CoreMarkError,
        SourceError,
        SourceNotFound,
        StorageError,
        UnmarkableSource,
        UnsupportedSource,
    )
    from coremark_pipelines.evaluation.summary import EvaluationSummary
    from coremark_pipelines.marking.issuing import MarkedCopy
    from coremark_pipelines.marking.summary import MarkingSummary
    from coremark_pipelines.options import KeyCommand, Limits
    from coremark_pipelines.progress import Progress
    from coremark_pipelines.recipients import RecipientError
    from coremark_pipelines.results import Finding, SealCheck
    from coremark_pipelines.runner.execution import Execution
    from coremark_pipelines.scan.tally import ScanSummary
    from coremark_pipelines.upkeep.history import History, IssuedCopy
    from coremark_pipelines.upkeep.holds import Hold, HoldSummary
    from coremark_pipelines.upkeep.problems import CheckSummary, Problem
    from coremark_pipelines.upkeep.survey import ForgetSummary

LOGGER_NAMES = ("coremark", "coremark_pipelines", "coremark_core")
for _name in LOGGER_NAMES:  # or Python would print warnings for a caller who has not set up logging
    logging.getLogger(_name).addHandler(logging.NullHandler())

_HOMES = {
    "AlreadyMarkedSource": "coremark_pipelines.errors",
    "CheckSummary": "coremark_pipelines.upkeep.problems",
    "CoreMarkError": "coremark_pipelines.errors",
    "EvaluationSummary": "coremark_pipelines.evaluation.summary",
    "Execution": "coremark_pipelines.runner.execution",
    "Finding": "coremark_pipelines.results",
    "ForgetSummary": "coremark_pipelines.upkeep.survey",
    "History": "coremark_pipelines.upkeep.history",
    "Hold": "coremark_pipelines.upkeep.holds",
    "HoldSummary": "coremark_pipelines.upkeep.holds",
    "IssuedCopy": "coremark_pipelines.upkeep.history",
    "Issuer": "coremark.api.issuer",
    "KeyCommand": "coremark_pipelines.options",
    "Limits": "coremark_pipelines.options",
    "MarkedCopy": "coremark_pipelines.marking.issuing",
    "MarkingSummary": "coremark_pipelines.marking.summary",
    "Problem": "coremark_pipelines.upkeep.problems",
    "Progress": "coremark_pipelines.progress",
    "RecipientError": "coremark_pipelines.recipients",
    "ReportSummary": "coremark.api.report",
    "ScanSummary": "coremark_pipelines.scan.tally",
    "SealCheck": "coremark_pipelines.results",
    "SourceError": "coremark_pipelines.errors",
    "SourceNotFound": "coremark_pipelines.errors",
    "StorageError": "coremark_pipelines.errors",
    "UnmarkableSource": "coremark_pipelines.errors",
    "UnsupportedSource": "coremark_pipelines.errors",
    "analyze": "coremark.api.analyze",
    "check": "coremark.api.upkeep",
    "embed": "coremark.api.embed",
    "evaluate": "coremark.api.evaluate",
    "forget": "coremark.api.upkeep",
    "history": "coremark.api.history",
    "hold": "coremark.api.upkeep",
    "keygen": "coremark.api.keygen",
    "report": "coremark.api.report",
    "scan": "coremark.api.scan",
    "verify": "coremark.api.verify",
}

__all__ = [
    "AlreadyMarkedSource",
    "CheckSummary",
    "CoreMarkError",
    "EvaluationSummary",
    "Execution",
    "Finding",
    "ForgetSummary",
    "History",
    "Hold",
    "HoldSummary",
    "IssuedCopy",
    "Issuer",
    "KeyCommand",
    "Limits",
    "MarkedCopy",
    "MarkingSummary",
    "Problem",
    "Progress",
    "RecipientError",
    "ReportSummary",
    "ScanSummary",
    "SealCheck",
    "SourceError",
    "SourceNotFound",
    "StorageError",
    "UnmarkableSource",
    "UnsupportedSource",
    "analyze",
    "check",
    "embed",
    "evaluate",
    "forget",
    "history",
    "hold",
    "keygen",
    "report",
    "scan",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("coremark")
    if name not in _HOMES:
        raise AttributeError(f"module 'coremark' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
