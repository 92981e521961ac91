"""PDF in, PDF out. pikepdf reads and writes the file's objects, and PDFium draws its pages.

`content` follows what a page draws. `pages` chooses what bears the mark: its text (`live`), its scan
(`scanned`), or a picture of its text (`rasterized`). In each case
a copy's page is a `patch`, which `document` applies.
"""

from coremark_pipelines.documents.pdf.document import open_pdf

__all__ = ["open_pdf"]
