"""Find the catalogued pages that quote a page or look like it, and which strokes they have taken over."""
