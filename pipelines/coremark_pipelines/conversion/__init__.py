"""Turn office files and mail into PDFs, which can be marked. Importing this loads no converter."""

from __future__ import annotations

from enum import Enum

from coremark_pipelines.documents import NotADocument


class Kind(Enum):
    """The kinds of file that are converted, each with its extensions."""

    TEXT_DOCUMENT = "doc docx docm dot dotx dotm odt ott fodt rtf"
    SPREADSHEET = "xls xlsx xlsm xlsb xlt xltx xltm ods ots fods csv tsv"
    PRESENTATION = "ppt pptx pptm pps ppsx ppsm pot potx potm odp otp fodp"
    DRAWING = "odg otg fodg"
    WEB_PAGE = "htm html xhtml"
    PLAIN_TEXT = "txt md"
    MAIL = "eml msg"


_KINDS = {extension: kind for kind in Kind for extension in kind.value.split()}


def extension_of(name: str) -> str:
    """Return a file's extension in lower case, without its dot."""
    base = name.rpartition("/")[2]
    return base.rpartition(".")[2].lower() if "." in base else ""


def kind_of(name: str) -> Kind | None:
    """Return what a file's name says that it is, if that is something to convert."""
    # Word and macOS leave such files beside a document: who has it open, and its attributes.
    return None if name.rpartition("/")[2].startswith(("~$", "._")) else _KINDS.get(extension_of(name))


def is_convertible(name: str) -> bool:
    """Tell whether a file of this name becomes a PDF, if conversion is asked for."""
    return kind_of(name) is not None


def with_advice(error: Exception, name: str) -> Exception:
    """Return why a file cannot be opened, and say so if a conversion would help."""
    helps = isinstance(error, NotADocument) and is_convertible(name)
    return NotADocument(f"{error}, or pass --convert") if helps else error
