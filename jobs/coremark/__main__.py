"""`python -m coremark` is the `coremark` command."""

import os
import sys

if __name__ == "__main__":
    # Python has put the current folder first on the import path, and it may be a folder of suspects.
    if not sys.flags.safe_path and sys.path[0] == os.getcwd():
        del sys.path[0]
    from coremark.cli import main

    main()
