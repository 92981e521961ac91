"""The results of scans: findings, and the measurements and pictures behind them."""

from coremark_pipelines.results.results import Results
from coremark_pipelines.results.schemas import Finding, Reader, Status

__all__ = ["Finding", "Reader", "Results", "Status"]
