"""Which rows of a catalog's tables belong to the documents and recipients that are to be forgotten."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from coremark_core.keys import Recipient
from coremark_pipelines.catalog.schemas import CopyStatus

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Targets:
    """The documents and recipients that a user asked to forget.

    Each of `sources` is a value of the column `source`, or a document's whole path. One that ends in a slash
    stands for every document in that folder.
    """

    sources: tuple[str, ...] = ()
    recipients: tuple[Recipient, ...] = ()

    def of_documents(self, rows: pa.Table) -> Mask:
        """Return a mask of the rows that belong to one of the documents."""
        mask = np.zeros(len(rows), bool)
        if self.sources and "source" in rows.column_names:
            for names in (rows["source"], whole_paths(rows)):
                mask |= among(names, self.sources)
                for folder in (each for each in self.sources if each.endswith("/")):
                    mask |= _mask(pc.starts_with(names, folder))
        return mask

    def of_recipients(self, rows: pa.Table) -> Mask:
        """Return a mask of the rows that belong to one of the recipients."""
        if "recipient" in rows.column_names:
            return among(rows["recipient"], [each.name for each in self.recipients])
        if "mark_id" in rows.column_names:
            return among(rows["mark_id"], [each.mark_id for each in self.recipients])
        return np.zeros(len(rows), bool)

    def errors_naming_recipients(self, rows: pa.Table) -> Mask:
        """Return a mask of the error rows whose reason names a recipient, as that of a filed-back copy does.

        Such a row stands alone, and the next job on its file writes it again without the name.
        """
        if not {"status", "reason"} <= set(rows.column_names):
            return np.zeros(len(rows), bool)
        names = [each.name for each in self.recipients]
        return among(rows["status"], [CopyStatus.ERROR.value]) & mentioning(rows["reason"], names)

    def unmatched(self, documents: Iterable[tuple[str, str]]) -> list[str]:
        """Return the sources that fit none of these documents. Each is a `source` and a whole path."""
        names = {name for document in documents for name in document}
        return [
            source
            for source in self.sources
            if source not in names
            and not (source.endswith("/") and any(name.startswith(source) for name in names))
        ]


def whole_paths(rows: pa.Table) -> pa.ChunkedArray:
    """Return each row's `source_root` followed by its `source`."""
    return pc.binary_join_element_wise(pc.utf8_rtrim(rows["source_root"], "/"), rows["source"], "/")


def among(column: pa.ChunkedArray, values: Any) -> Mask:
    """Return a mask of the entries that are one of these values. A null is none of them."""
    return _mask(pc.is_in(column, pa.array(values).cast(column.type)))


def mentioning(column: pa.ChunkedArray, names: Iterable[str]) -> Mask:
    """Return a mask of the texts that have one of these names as whole words."""
    pattern = "|".join(re.escape(name).replace("\\ ", " ") for name in names)
    if not pattern:
        return np.zeros(len(column), bool)
    return _mask(pc.match_substring_regex(column, rf"(^|[^\pL\pN])({pattern})($|[^\pL\pN])"))


def _mask(values: pa.ChunkedArray) -> Mask:
    return np.asarray(pc.fill_null(values, False), bool)
