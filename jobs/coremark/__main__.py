"""`python -m coremark` is the `coremark` command."""

from coremark.cli import main

if __name__ == "__main__":
    main()
