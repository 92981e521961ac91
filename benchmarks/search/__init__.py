"""How finding a page holds up as the index grows. README.md gives the results."""
