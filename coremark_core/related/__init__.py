"""Compare a traced page with the pages that quote it, look like it, or are filled copies of the same form."""
