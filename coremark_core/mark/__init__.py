"""The product's mark: what a page can carry, and what each copy says."""
