"""The results of scans: findings, and the measurements and pictures behind them."""

from coremark_pipelines.results.results import Results, SealCheck, check_seal
from coremark_pipelines.results.schemas import Finding, Reader, Status

__all__ = ["Finding", "Reader", "Results", "SealCheck", "Status", "check_seal"]
