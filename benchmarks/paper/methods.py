"""What the benchmark asks of a method, and the published scheme as one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from benchmarks.paper import readers
from benchmarks.paper.blind import read_blind
from benchmarks.paper.channels import Capture
from coremark_core import Parameters, embed_bits
from coremark_core.arrays import Grey, Mask
from coremark_core.published.slots import find_slots

IN_ORDER, GIVEN, BLIND = "in order", "positions given", "blind"


@dataclass(frozen=True)
class Marked:
    """A marked page, and the ways to read a capture of it."""

    page: Grey
    readers: dict[str, Callable[[Capture], Mask]]


class Method(Protocol):
    def capacity(self, page: Grey) -> int: ...

    def embed(self, page: Grey, bits: Mask) -> Marked: ...


@dataclass(frozen=True)
class Published:
    parameters: Parameters = field(default_factory=Parameters)

    def capacity(self, page: Grey) -> int:
        return find_slots(page, self.parameters).capacity

    def embed(self, page: Grey, bits: Mask) -> Marked:
        marked, count = embed_bits(page, bits, self.parameters), len(bits)
        slots = find_slots(marked, self.parameters)
        ways = {
            IN_ORDER: lambda capture: readers.in_order(capture, page.shape, self.parameters, count),
            GIVEN: lambda capture: readers.positions_given(capture, slots, count),
            BLIND: lambda capture: read_blind(capture.grey, self.parameters, count),
        }
        return Marked(marked, ways)
