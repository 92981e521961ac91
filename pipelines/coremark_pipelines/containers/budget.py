"""How much one file in SUSPECTS may unpack to, through all its levels."""

from __future__ import annotations

from dataclasses import dataclass

from coremark_pipelines.containers.model import Unopened
from coremark_pipelines.options import Limits

LEAST_COUNTED_BYTES = 50_000_000  # a smaller file may unpack to as much as one of this size
MEMBER_BYTES = 64_000  # what opening a member is charged, so that millions of empty ones are not free
REPEAT_BYTES = 4_000_000  # and opening the same nested archive again, which a ZIP bomb consists of


@dataclass
class Budget:
    """What a file may unpack to, and how much of that it has used."""

    limits: Limits
    file_size: int
    unpacked: int = 0  # bytes

    @property
    def allowed(self) -> int:
        """The bytes that may be unpacked."""
        return self.limits.max_expansion * max(self.file_size, LEAST_COUNTED_BYTES)

    @property
    def spent(self) -> bool:
        """Whether more has been unpacked than is allowed."""
        return self.unpacked > self.allowed

    def too_much(self) -> Unopened:
        """Return the error for what is left once the budget is spent."""
        return Unopened(
            f"the file unpacks to more than the limit of {self.allowed:,} bytes in all, so this was not "
            "read to its end: unpack it yourself, or raise --max-expansion"
        )


def too_many(limits: Limits) -> Unopened:
    """Return the error for the members past the limit on their number."""
    return Unopened(
        f"the file has more than the limit of {limits.max_members:,} members, and the rest were not looked "
        "into: split it, or raise --max-members"
    )


def too_deep(limits: Limits) -> Unopened:
    """Return the error for a container that lies inside too many others."""
    return Unopened(
        f"containers are nested deeper here than the limit of {limits.max_depth}: "
        "unpack the outer ones, or raise --max-depth"
    )


def too_large(most: int, option: str) -> Unopened:
    """Return the error for a member of more than `most` bytes."""
    return Unopened(f"it is larger than the limit of {most:,} bytes, and was not read: raise {option}")


def check_memory(size: int, limits: Limits) -> None:
    """Refuse to hold more bytes in memory than the limit."""
    if size > limits.max_member_bytes:
        raise too_large(limits.max_member_bytes, "--max-member-bytes")
