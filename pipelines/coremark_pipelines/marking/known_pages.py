"""Tell whether a page is in the catalog already, with few requests and no wait for them."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Future
from itertools import islice

from coremark_pipelines.catalog import Catalog
from coremark_pipelines.runner.worker import awaited
from coremark_pipelines.storage.cache import Cache
from coremark_pipelines.storage.threads import in_background

LISTED_PAGES = 2_999  # up to here, listing the references takes three requests at most
REMEMBERED_PAGES = 50_000


class KnownPages:
    """The pages that have a reference. Each worker has its own, for the length of a job.

    It may miss a page that another worker has just added. Both then write the same rows, and compaction
    keeps one set of them.
    """

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._listed: frozenset[str] | None = None  # all that there were when the job began
        self._seen: Cache[str] = Cache(32 * REMEMBERED_PAGES, len)

    def list_if_few(self) -> None:
        """On the driver, list a small catalog on S3, which saves the workers a request for each page."""
        folder = self._catalog.folder / "references"
        if folder.on_s3:
            names = [name for name, _ in islice(folder.list_s3(), LISTED_PAGES + 1)]
            if len(names) <= LISTED_PAGES:
                self._listed = frozenset(name.rpartition("/")[2].removesuffix(".bin") for name in names)

    def ask(self, page_id: str) -> Future[bool] | None:
        """Start the request that `has` would have to make, if any."""
        if not self._catalog.folder.url or self._listed is not None or page_id in self._seen:
            return None
        return in_background(self._catalog.reference_file(page_id).is_file)

    def has(self, page_id: str, asked: Future[bool] | None = None) -> bool:
        """Tell whether a page has a reference."""
        if page_id in self._seen:
            return True
        if self._listed is not None:
            return page_id in self._listed
        found = awaited(asked) if asked else self._catalog.reference_file(page_id).is_file()
        if found:
            self.add([page_id])
        return found

    def add(self, page_ids: Iterable[str]) -> None:
        """Remember pages whose references have been written."""
        for page_id in page_ids:
            self._seen.put(page_id, page_id)
