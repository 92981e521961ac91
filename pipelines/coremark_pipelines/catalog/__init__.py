"""The catalog: what each page looks like, and who was given it."""

from coremark_pipelines.catalog.catalog import Catalog, IssuedPage

__all__ = ["Catalog", "IssuedPage"]
