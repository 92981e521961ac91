"""The jobs as Python functions. Import them from `coremark`.

The examples in their docstrings assume `import coremark`, and a folder `archive` that holds one document.
They build on each other, in the order in which `tests/jobs/test_docstrings.py` runs them.
"""
