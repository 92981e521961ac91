"""The page index: segments that are built from the catalog's features, and can always be built again."""

from coremark_pipelines.index.building import grow_index, index_state
from coremark_pipelines.index.repairing import remove_pages, repair_index, verify_index
from coremark_pipelines.index.searching import Index, complete_index

__all__ = [
    "Index",
    "complete_index",
    "grow_index",
    "index_state",
    "remove_pages",
    "repair_index",
    "verify_index",
]
