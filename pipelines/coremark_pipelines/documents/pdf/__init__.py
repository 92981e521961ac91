"""PDF in, PDF out. pikepdf reads and writes the file's objects, and PDFium draws its pages.

To mark a page, `content` follows what it draws, and `method_choice` chooses what bears the mark: its text
(`live`), its scan (`scanned`), or a picture of its text (`rasterized`). In each case a copy's page is a
`patch`, which `pdf_file` applies.

To search a file, `holdings` lists all that it holds, and `uncovering` draws what its pages do not show.
"""

from coremark_pipelines.documents.pdf.pdf_file import open_pdf

__all__ = ["open_pdf"]
