"""TIFF: many pages, each a directory of tags and some coded strips or tiles."""
