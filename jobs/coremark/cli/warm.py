"""Imported last by the process that local workers are forked from, to do once what each of them would."""

import gc

from coremark.cli.importing import USUAL_THRESHOLDS
from coremark_core.arrays import kernel


@kernel
def _nothing() -> None:
    """The first kernel that a process calls also loads numba's own tables, which takes half a second."""


_nothing()
gc.freeze()  # so that workers neither search nor copy all that has been imported
gc.set_threshold(*USUAL_THRESHOLDS)  # a worker's garbage can hold whole pages
