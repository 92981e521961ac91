"""The mark in the outlines of glyphs: their carriers, their variants, and their places on a page."""
