"""Refuse folders that overlap in a way that would write to a source, or hand out what is secret."""

from __future__ import annotations

from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.storage.location import Location


def keep_apart(inner: Location, inner_name: str, outer: Location, outer_name: str) -> None:
    """Raise if `inner` is `outer`, or lies inside it. The names are those that the user knows them by."""
    if outer.holds(inner):
        raise CoreMarkError(
            f"The {inner_name} ({inner}) is inside the {outer_name} ({outer}). Give it a place outside."
        )
