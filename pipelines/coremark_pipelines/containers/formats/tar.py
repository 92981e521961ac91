"""tar archives."""

from __future__ import annotations

import tarfile
from collections.abc import Iterator
from typing import Self

from coremark_pipelines.containers.model import Access, Container, Content, Format, Member, Range, Refused

_SPARSE = "the member is stored as a sparse file, which is not read: unpack the archive, and scan the folder"


class _Header(tarfile.TarInfo):
    """A header that fails where it is damaged. `tarfile` would take that for the end of the archive."""

    @classmethod
    def fromtarfile(cls, tar: tarfile.TarFile) -> Self:
        try:
            return super().fromtarfile(tar)
        except tarfile.EOFHeaderError:  # type: ignore[attr-defined]
            raise  # for the blocks of zeros that end an archive
        except (tarfile.EmptyHeaderError, tarfile.TruncatedHeaderError):  # type: ignore[attr-defined]
            raise EOFError from None
        except tarfile.HeaderError as error:
            raise ValueError(error) from None


def _matches(head: bytes, name: str) -> bool:
    """The oldest tar format has no signature, but every header has a checksum."""
    try:
        tarfile.TarInfo.frombuf(head[: tarfile.BLOCKSIZE], "utf-8", "replace")
    except tarfile.HeaderError:
        return False
    return True


def _members(container: Container) -> Iterator[Member]:
    with tarfile.TarFile(fileobj=container.file, tarinfo=_Header, encoding="utf-8") as archive:
        while info := archive.next():
            archive.members.clear()  # type: ignore[attr-defined]  # it would keep every header
            if info.isreg():  # links are never followed
                content: Content = Refused(_SPARSE) if info.issparse() else Range(info.offset_data, info.size)
                yield Member(info.name, content, info.size)


FORMAT = Format("tar archive", _matches, _members, Access.STREAM, shared=True)
