"""Files as pages of pixels, and marked pages as files of the same kind again."""

from coremark_pipelines.documents.model import Document, DocumentError, NotADocument, Page
from coremark_pipelines.documents.opening import open_document

__all__ = ["Document", "DocumentError", "NotADocument", "Page", "open_document"]
