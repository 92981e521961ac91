"""Measure the choices of the mark: how much each shows, and what it resists."""
