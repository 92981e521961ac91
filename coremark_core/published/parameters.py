"""The paper's parameters, and the error for a message that does not fit."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """The paper's parameters, with its defaults. Extraction needs the ones used for embedding, but for β.

    Attributes:
        selection: Whether characters with short cores are passed over.
        selection_share: λ, the share of the characters that selection passes over.
        strength: β, the pixels by which a core's thickness is kept clear of the threshold.
        tolerance: T_c, how far the ends of adjacent runs of one core may differ. It is in pixels for
            12 pt text at 600 dpi, and scales with the size of the text.
        modulator: Whether the ES modulator is on: a bit for each sub-line, not for each character.
        sub_lines: N_s, the sub-lines into which the ES modulator cuts a line.
        edit_share: The share of a core's length that an edit covers, in its middle. The paper edits
            the whole length, which is 1. Extraction does not need it.
    """

    selection: bool = True
    selection_share: float = 0.2
    strength: int = 1
    tolerance: float = 10
    modulator: bool = False
    sub_lines: int = 9
    edit_share: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.selection_share <= 1:
            raise ValueError(f"selection_share must be above 0 and at most 1, not {self.selection_share}")
        if not 0.5 < self.edit_share <= 1:
            raise ValueError(f"edit_share must be above 0.5 and at most 1, not {self.edit_share}")
        if not 0 <= self.tolerance < float("inf"):
            raise ValueError(f"tolerance must be 0 or more, not {self.tolerance}")
        for name, value in (("strength", self.strength), ("sub_lines", self.sub_lines)):
            if value < 1 or value % 1:
                raise ValueError(f"{name} must be a whole number from 1 up, not {value}")


class CapacityError(ValueError):
    """The error for a message that does not fit: the page holds `capacity` bits, not `requested`."""

    def __init__(self, requested: int, capacity: int) -> None:
        super().__init__(requested, capacity)
        self.requested = requested
        self.capacity = capacity

    def __str__(self) -> str:
        return f"{self.requested} bits do not fit: this page's capacity is {self.capacity} bits"
