"""Pixels to coded bytes and back, with no knowledge of the files that hold them."""
