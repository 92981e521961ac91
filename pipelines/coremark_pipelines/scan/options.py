"""What a user may choose about a scan. This module imports nothing heavy, so the command line can use it."""

from __future__ import annotations

from enum import StrEnum

MAX_P = 1e-6  # the accepted chance, for each suspect file, of naming someone whose copy it is not
LOOSEST_MAX_P = 0.01  # past this, a name is a guess


class Blind(StrEnum):
    """How hard the blind reader tries on a page that the catalog, if there is one, does not have."""

    THOROUGH = "thorough"  # photos too; the default with the key alone
    QUICK = "quick"  # a cheap test that suits flat pages; the default with a catalog
    OFF = "off"
