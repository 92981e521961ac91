"""A task for tests of the runner. Workers find it by this module's name."""

from coremark_pipelines.errors import StorageError


def divide(numerator, items):
    results = []
    for item in items:
        if item == "full":
            raise StorageError("the disk is full")
        results.append(numerator / item)
    return results
