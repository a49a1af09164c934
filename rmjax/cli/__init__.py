"""The command line. Each command is one function, which parses, calls the library and prints.

`_app.py` lists them. A command imports JAX and Arrow only once it needs them, so that `--help` and
a typing mistake are answered at once.
"""

from ._app import main

__all__ = ["main"]
