"""The catalog: what each page looks like, and who was given it."""

from coremark_pipelines.catalog.catalog import Catalog
from coremark_pipelines.catalog.receipt import Receipt, refuse_if_old
from coremark_pipelines.catalog.snapshot import CatalogSnapshot, IssuedPage, KeptFile, Place

__all__ = ["Catalog", "CatalogSnapshot", "IssuedPage", "KeptFile", "Place", "Receipt", "refuse_if_old"]
