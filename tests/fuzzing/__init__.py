"""Feeds damaged files to the parsers that this project wrote. `python -m fuzzing --help` says how."""
