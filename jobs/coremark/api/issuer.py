"""Copies on demand."""

from __future__ import annotations

import os
import threading
from contextlib import suppress
from functools import partial
from typing import Self

from coremark.api.arguments import KeyPlace, Place, key_from
from coremark_pipelines.errors import CoreMarkError, Fenced, SourceNotFound
from coremark_pipelines.marking.issuing import Desk, MarkedCopy, Request, given_source, stored_source
from coremark_pipelines.marking.settings import Policy, require_tools
from coremark_pipelines.options import Limits, OpenOptions
from coremark_pipelines.recipients import Identifier, Kind, make_entry
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.storage.location import Location


class Issuer:
    """Makes one recipient's copy of one document when it is asked for, as a download portal needs.

    It runs in the caller's process. Threads may share one, and any number of processes may each have their
    own on one catalog, beside `embed`. Close it, or use it in a `with` statement.

    Args:
        key: The key file that `keygen` wrote, or a `KeyCommand`.
        catalog: The folder that records the pages, and who was given them. It is made if need be.
        archive: The folder that holds the sources. `issue` then takes paths inside it, and no others, and
            the catalog names them as `analyze` and `embed` of that folder do.
        strength: As for `embed`, like the next six. None changes nothing for a page that has been issued.
        colluders: How many recipients may combine their copies, and still have one of them named.
        mark_id: Whether to include the mark id, which can be read with the key alone.
        full_weight: Whether to give the mark id its full weight.
        rasterize: Whether to mark the text of born-digital PDFs as a picture.
        notice: A line to print on each page, in which "{recipient}" stands for the name.
        convert: Whether to turn office files and mail into PDFs.
        verify: Whether to read the mark back from each copy, and refuse a copy that has lost it.
        strict: Whether to refuse a document in which no page can be marked. Unlike `embed`, it does.
        allow_marked: Whether to accept a source that already bears a mark of this key.
        password: The password of protected PDFs.
        limits: The largest files and pages to open.
        cache_bytes: About how much memory the documents that were asked for last may keep.
        timeout: The seconds that LibreOffice may take over one file.

    Raises:
        CoreMarkError: The key or the catalog cannot be used, or an option is wrong.

    Example:
        >>> with coremark.Issuer(key="owner.key", catalog="catalog", archive="archive") as issuer:
        ...     copy = issuer.issue("note.tif", "Cy")
        >>> copy.name, copy.recipient, copy.unmarked_pages
        ('note.tif', 'Cy', ())
    """

    def __init__(
        self,
        *,
        key: KeyPlace,
        catalog: Place,
        archive: Place | None = None,
        strength: float | None = None,
        colluders: int | None = None,
        mark_id: bool | None = None,
        full_weight: bool | None = None,
        rasterize: bool | None = None,
        notice: str | None = None,
        convert: bool | None = None,
        verify: bool = False,
        strict: bool = True,
        allow_marked: bool = False,
        password: str | None = None,
        limits: Limits | None = None,
        cache_bytes: int = 512_000_000,
        timeout: float = Execution.timeout,
    ) -> None:
        policy = Policy(
            strength=strength,
            colluders=colluders,
            mark_id=mark_id,
            full_weight=full_weight,
            rasterize=rasterize,
            notice=notice,
            convert=convert,
            verify=verify,
            strict=strict,
            allow_marked=allow_marked,
        )
        require_tools(policy)
        opening = OpenOptions(limits or Limits(), password)
        self._archive = None if archive is None else Location.parse(archive)
        self._open = partial(
            Desk, Location.parse(catalog), key_from(key), policy, opening, cache_bytes, timeout
        )
        self._lock, self._closed = threading.Lock(), False
        self._desks = {os.getpid(): self._open()}  # a server may fork its workers after it has made an issuer

    def issue(
        self,
        source: Place | bytes,
        recipient: str,
        *,
        name: str | None = None,
        staff_number: str | None = None,
        same_person: bool = False,
        new_person: bool = False,
    ) -> MarkedCopy:
        """Return the copy that `embed` would write. The catalog has recorded it when this returns.

        Args:
            source: A document, as a path, a URL or its bytes.
            recipient: A name, best with an address, as in `Ann Lee <ann@example.org>`. A finding will name
                this person, so take it from what you have authenticated, and never from what they can edit.
            name: The name of a document that is given as bytes, with its extension.
            staff_number: An id that stays with the person when their name or address changes.
            same_person: Take them for the catalog's recipient whom they resemble, if that is in doubt.
            new_person: Take them for someone else, if that is in doubt.

        Raises:
            SourceError: The document cannot be marked. Its subclasses say why.
            RecipientError: The name cannot be used, or it is in doubt who is meant.
            StorageError: The source cannot be read, or the record cannot be written.
        """
        if isinstance(source, bytes) != (name is not None):
            raise TypeError("Give a name with a document's bytes, and none with a path.")
        found = (
            given_source(source, name or "")
            if isinstance(source, bytes)
            else stored_source(*self._locate(source))
        )
        identifiers = [Identifier(Kind.STAFF_NUMBER, staff_number)] if staff_number else []
        entry = make_entry(recipient, "the request", identifiers=identifiers)
        request, desk = Request(*found, entry, ["*"] * same_person, ["*"] * new_person), self._desk()
        try:
            return desk.issue(request)
        except Fenced:  # something was forgotten, so nothing that was remembered can be trusted
            return self._desk(ended=desk).issue(request)

    def close(self) -> None:
        """Wait for any compaction that is under way, and release the documents."""
        with self._lock:
            self._closed, desk = True, self._desks.pop(os.getpid(), None)
        if desk:
            desk.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _desk(self, ended: Desk | None = None) -> Desk:
        with self._lock:
            if self._closed:
                raise CoreMarkError("The issuer has been closed.")
            if ended and self._desks.get(os.getpid()) is ended:
                with suppress(CoreMarkError):
                    self._desks.pop(os.getpid()).close()
            if os.getpid() not in self._desks:
                self._desks[os.getpid()] = self._open()
            return self._desks[os.getpid()]

    def _locate(self, source: Place) -> tuple[Location, str]:
        """Return a source's folder, and its path in there."""
        if self._archive is None:
            file = Location.parse(source)
            return file.parent, file.name
        path = os.fspath(source).replace(os.sep, "/")
        if {"", ".", ".."} & set(path.split("/")) or "\0" in path:
            raise SourceNotFound(f"{path!r} is not a path inside the archive.")
        return self._archive, path
