"""The `verify` job."""

from __future__ import annotations

from coremark.api.arguments import KeyPlace, Place, key_from
from coremark_pipelines.results import SealCheck, check_seal
from coremark_pipelines.storage.location import Location


def verify(results: Place, *, key: KeyPlace) -> SealCheck:
    """Tell whether results are as a scan with this key wrote them.

    Args:
        results: The results folder of `scan`, as a path or a URL.
        key: The key file that `keygen` wrote, or a `KeyCommand`. Of a scan with several keys, the first.

    Returns:
        A summary whose `state` is "intact", "unsealed" or "broken".

    Raises:
        CoreMarkError: There are no results there, or they cannot be read.

    Example:
        >>> coremark.verify("results", key="owner.key").state
        'intact'
    """
    return check_seal(Location.parse(results), key_from(key))
