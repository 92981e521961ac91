"""Gather the evidence on which `coremark_core.attribution` decides. Nothing here names anyone by itself."""
