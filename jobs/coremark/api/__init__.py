"""The jobs as Python functions, one module each. Import them from `coremark`."""
