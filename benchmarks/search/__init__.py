"""How finding a page holds up as the index grows. docs/search.md gives the results."""
