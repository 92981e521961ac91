"""Commit copies one at a time, as a portal does, and see what it then takes to open the catalog and use it.

The rows are made up, so this measures the catalog and not the marking. It is tidied whenever it is due.
All but the last copies are committed a round at a time, which leaves the same parts in far less time.
"""

from __future__ import annotations

import hashlib
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

from coremark_core.keys import Key
from coremark_pipelines.catalog import Catalog, CatalogSnapshot
from coremark_pipelines.catalog.catalog import UNTIDY_COMMITS
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.tables import Row, table_time
from coremark_pipelines.upkeep.tidying import tidy

DOCUMENTS, PAGES = 200, 5
SINGLE_COPIES = 1_000


def measure(copies: int, _workers: int) -> dict[str, str]:
    """Return one column of the table."""
    with (
        tempfile.TemporaryDirectory(prefix="coremark-scale-") as scratch,
        Runner(Execution(workers=0)) as runner,
    ):
        folder, key = Location.parse(scratch), Key.generate()
        earlier, single = range(max(0, copies - SINGLE_COPIES)), min(copies, SINGLE_COPIES)
        with Catalog.adding(folder, key) as catalog:
            for first in earlier[::UNTIDY_COMMITS]:
                some = list(map(_rows, earlier[first : first + UNTIDY_COMMITS]))
                catalog.commit({table: [row for each in some for row in each[table]] for table in some[0]})
                tidy(catalog, runner, wait=False, final=False)
            start, tidying, most_files = time.process_time(), 0.0, 0
            for number in range(len(earlier), copies):
                catalog.refresh()
                catalog.commit(_rows(number))
                if catalog.untidy and number < copies - 1:  # the last are left, as in a running portal
                    most_files = max(most_files, sum(each.is_file() for each in Path(scratch).rglob("*")))
                    began = time.process_time()
                    tidy(catalog, runner, wait=False, final=False)
                    tidying += time.process_time() - began
        committing = time.process_time() - start - tidying
        opened: list[CatalogSnapshot] = []
        opening = _cost(lambda: opened.append(CatalogSnapshot.open(folder, key)))
        if len(opened[0].outputs.read()) != copies:
            raise SystemExit("Some copies are not in the catalog.")
        return {
            "Copies": f"{copies:,}",
            "CPU for each copy's commit, ms": f"{1000 * committing / single:.1f}",
            "CPU for its share of the tidying, ms": f"{1000 * tidying / single:.1f}",
            "Most files in the catalog": f"{most_files:,}",
            "Opening it: CPU, ms (reads)": opening,
            "Holders of a page: CPU, ms (reads)": _cost(lambda: opened[0].issues([_digest(0, 0)[:32]])),
        }


def _rows(number: int) -> dict[str, list[Row]]:
    document, reader = number % DOCUMENTS, number // DOCUMENTS
    copy = {
        "recipient": f"reader {reader}",
        "mark_id": reader,
        "source": f"{document}.pdf",
        "source_root": "/shelf",
        "source_sha256": _digest(document),
        "output_sha256": _digest("copy", number),
        "time": table_time(),
    }
    pages = [copy | {"page": page + 1, "page_id": _digest(document, page)[:32]} for page in range(PAGES)]
    return {"issued": pages, "outputs": [copy], "recipients": [] if document else [copy]}


def _digest(*values: object) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()


def _cost(call: Callable[[], object]) -> str:
    with mock.patch.object(Location, "read", autospec=True, side_effect=Location.read) as read:
        start = time.process_time()
        call()
        return f"{1000 * (time.process_time() - start):,.0f} ({read.call_count:,})"
