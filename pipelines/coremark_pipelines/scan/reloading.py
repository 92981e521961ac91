"""Load the picture of a finding again from the suspect, however deep in a container it lies."""

from __future__ import annotations

from coremark_core.arrays import Grey
from coremark_pipelines.containers import Budget, Leaf, Walker
from coremark_pipelines.containers.films.stills import film_frames
from coremark_pipelines.documents import DocumentError
from coremark_pipelines.documents.faults import decoding
from coremark_pipelines.documents.salvage import SuspectDocument
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.sources import file_hash, open_file
from coremark_pipelines.storage.listing import look_up
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.tables import Row


def load_picture(finding: Row, opening: OpenOptions) -> Grey:
    """Return the page or the frame of a row of `findings` at full size, as the scan saw it.

    Raises DocumentError if the suspect is gone, or if its bytes are no longer those that were scanned.
    """
    folder = Location.parse(finding["suspect_root"])
    if (entry := look_up(folder, finding["path"])) is None:
        raise DocumentError("the suspect is no longer there")
    walker = Walker(opening, Budget(opening.limits, entry.size), toward=finding["member"])
    with open_file(folder, entry, whole=False) as file:
        for leaf in walker.documents(walker.file(file, entry.label.rpartition("/")[2])):
            if leaf.position.member == finding["member"]:
                if (leaf.sha256 or file_hash(leaf.file)) != finding["suspect_sha256"]:
                    break
                return _picture(leaf, finding, opening)
    raise DocumentError("the suspect has changed since it was scanned")


def _picture(leaf: Leaf, finding: Row, opening: OpenOptions) -> Grey:
    page = finding["page"] or 1
    if finding["seconds"] is None:
        with SuspectDocument(leaf.file, leaf.name, leaf.kind, opening) as document:
            return document.view(page - 1)[0]
    with decoding("film"):
        for frame in film_frames(leaf.file, leaf.kind, opening.limits):
            if frame.number >= page:
                return frame.grey
        raise EOFError
