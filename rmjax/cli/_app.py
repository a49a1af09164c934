"""The list of commands, and what a failure prints."""

import atexit
import gc
import os
import sys
from typing import Annotated

import typer
from typer import Option

import rmjax

from ..estimators._named import METHODS
from ._arguments import USER_MODULES, explain
from ._book import book
from ._command import as_command
from ._compare import compare
from ._contracts import capital, exposure
from ._fit import fit, predict
from ._output import print_table
from ._price import price
from ._report import report
from ._risk import risk
from ._run import run
from ._value import value

# Importing and tracing make millions of objects that last, so garbage is collected seldom.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000

app = typer.Typer(
    help="Measure value at risk and expected shortfall with learned proxies, in place of nested"
    " Monte Carlo. To see it work, try: rmjax run put",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.callback(invoke_without_command=True)
def _top(version: Annotated[bool, Option("--version", help="Show the version.")] = False) -> None:
    if version:
        print(f"rmjax {rmjax.__version__}")
        raise typer.Exit


@app.command("list")
def list_names() -> None:
    """Show the ready-made problems, the methods and the ready-made contracts."""
    from ..problems._contracts import CONTRACTS
    from ..problems._decisions import DECISIONS

    problems = [[name, rmjax.problems.describe(name)] for name in rmjax.problems.names()]
    methods = [[name, method.summary] for name, method in METHODS.items()]
    contracts = [[name, contract.summary] for name, contract in CONTRACTS.items()]
    print_table(["Problem", "What it is"], problems, left=2)
    print_table(["Method", "What it does"], methods, left=2)
    print_table(["Contract", "For `rmjax price`, `exposure` and `capital`"], contracts, left=2)
    products = [[name, product.summary] for name, product in DECISIONS.items()]
    print_table(["Repeated decisions", "For `rmjax price`"], products, left=2)


for command in (run, report, book, compare, risk, fit, predict, value, price, exposure, capital):
    app.command()(as_command(command))


def main() -> None:
    """Run the command line. A failure prints one message; RMJAX_DEBUG=1 gives its traceback."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    while USER_MODULES:  # an earlier command in this process ran them, and they may have changed
        sys.modules.pop(USER_MODULES.popitem()[1].__name__, None)
    try:
        app(prog_name="rmjax")
    except Exception as error:
        if os.environ.get("RMJAX_DEBUG"):
            raise
        print(f"Error: {explain(error)}", file=sys.stderr)
        sys.exit(1)
