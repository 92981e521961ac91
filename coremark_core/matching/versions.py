"""What a job must know of the index before it has any use for numba, OpenCV or faiss."""

INDEX_VERSION = 1
SHARD_PAGES = 2000  # about 50 MB
