"""The page index: search shards that are built from the catalog's features, and can always be rebuilt."""

from coremark_pipelines.index.building import complete_index, grow_index, index_state
from coremark_pipelines.index.searching import Index

__all__ = ["Index", "complete_index", "grow_index", "index_state"]
