"""Imported first by a command, and by the process that its workers are forked from.

Importing Dask, Arrow and numba makes many objects and no garbage, so collecting less often shortens the
start.
"""

import gc

USUAL_THRESHOLDS = gc.get_threshold()
gc.set_threshold(100_000)
