"""Reproduce a paper's tables and figures. A run that is stopped resumes where it was."""

import argparse
import importlib
import pkgutil
import shlex
import sys
import warnings
from pathlib import Path

from ._cells import saved_cells, write_apart

PAPERS = [
    module.name
    for module in pkgutil.iter_modules([str(Path(__file__).parent)])
    if not module.name.startswith("_")
]


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m paper_figs", description=__doc__)
    parser.add_argument("paper", choices=PAPERS)
    parser.add_argument("items", nargs="*", metavar="ITEM", help="as in --list; by default all")
    parser.add_argument("--list", action="store_true", help="show the items")
    parser.add_argument("--quick", action="store_true", help="run at toy size")
    parser.add_argument("--repetitions", type=int, help="of every cell; by default its own number")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, help="by default results, or results/quick")
    parser.add_argument("--data", type=Path, help="the folder of a data set that an item needs")
    parser.add_argument(
        "--copy-cells",
        nargs=2,
        metavar=("NAME", "DIR"),
        help="run nothing, and copy a comparison's saved cells to DIR/NAME, for rmjax.compare",
    )
    options = parser.parse_intermixed_args(arguments)
    if options.repetitions is not None and options.repetitions < 1:
        parser.error("--repetitions must be at least 1")

    items = importlib.import_module(f"paper_figs.{options.paper}").ITEMS
    for name in options.items:
        if name not in items:
            parser.error(f"unknown item {name!r}; choose from {', '.join(items)}")
    if options.list:
        for name, item in items.items():
            print(f"{name:19}{item.title}")
        return

    output = options.output or Path("results/quick" if options.quick else "results")
    if options.copy_cells:
        name, target = options.copy_cells
        if not (cells := saved_cells(output / options.paper, name)):
            parser.error(f"{output / options.paper} has no cells under the name {name!r}")
        write_apart(Path(target), cells)
        return

    import rmjax

    from ._run import Run

    run = Run(
        paper=options.paper,
        folder=output / options.paper,
        seed=options.seed,
        quick=options.quick,
        repetitions=options.repetitions,
        data=options.data,
        command=shlex.join(
            ["python", "-m", "paper_figs", options.paper]
            + ["--quick"] * options.quick
            + ["--seed", str(options.seed)]
            + (["--repetitions", str(options.repetitions)] if options.repetitions else [])
        ),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rmjax.FitWarning)  # many cells overfit on purpose
        for name in options.items or items:
            run.produce(name, items[name])


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit("Stopped. Finished cells are saved; the same command resumes.")
    except OSError as error:
        sys.exit(f"Error: {error}")
