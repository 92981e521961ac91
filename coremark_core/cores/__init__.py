"""The cores of characters, and the edits that move their edges."""
