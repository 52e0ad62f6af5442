"""The `ablink` command line, which turns arguments and files into calls of the library. `main.py` is its entry."""
