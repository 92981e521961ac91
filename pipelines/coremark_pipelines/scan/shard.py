"""What the steps of one shard share on their worker."""

from __future__ import annotations

from contextlib import ExitStack
from typing import BinaryIO, Self

from coremark_pipelines.documents.salvage import SuspectDocument
from coremark_pipelines.scan.outcomes import Findings
from coremark_pipelines.scan.steps import ScanContext, StoredFile
from coremark_pipelines.sources import open_file
from coremark_pipelines.storage.listing import Entry
from coremark_pipelines.tracing.recording import Recorder


class ShardState:
    """A shard's evidence and findings so far, and the last file, which its next step mostly needs too."""

    def __init__(self, scan: ScanContext) -> None:
        self.scan = scan
        self.recorder = Recorder(scan.results, scan.tracer.catalogs)
        self.traced: dict[str, Findings] = {}  # by hash
        self._stack = ExitStack()
        self._container: tuple[Entry, BinaryIO] | None = None
        self._document: tuple[StoredFile, SuspectDocument] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._close()

    def container(self, entry: Entry) -> BinaryIO:
        """Return a file in SUSPECTS of which only a part will be read. Raises DocumentError."""
        if self._container is None or self._container[0] != entry:
            self._close()
            self._container = (
                entry,
                self._stack.enter_context(open_file(self.scan.suspects, entry, whole=False)),
            )
        return self._container[1]

    def document(self, stored: StoredFile) -> SuspectDocument:
        """Return a long document. Raises DocumentError."""
        if self._document is None or self._document[0] != stored:
            self._close()
            file = self._stack.enter_context(open_file(self.scan.folder_of(stored), stored.entry))
            document = SuspectDocument(file, stored.entry.label, stored.kind, self.scan.opening)
            self._document = stored, self._stack.enter_context(document)
        return self._document[1]

    def flush(self) -> None:
        """Write the evidence. Only then may later shards point to it."""
        self.recorder.flush()
        for key, found in self.traced.items():
            self.scan.duplicates.findings.put(key, found)

    def _close(self) -> None:
        self._container = self._document = None
        self._stack.close()
