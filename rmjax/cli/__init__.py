"""The command line: parse, call, print. JAX is imported only once a command needs it."""

from ._app import main

__all__ = ["main"]
