"""The blind reader: a mark id from a suspect, with the key alone."""
