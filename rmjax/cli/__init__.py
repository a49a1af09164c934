"""The command line. Each command is one function, which parses, calls the library and prints.

`_app.py` lists them. A command gathers its results in one dict, which `_output.report` prints as
text or JSON. It imports JAX and Arrow only once it needs them, so that `--help` and a typing
mistake are answered at once.
"""

from ._app import main

__all__ = ["main"]
