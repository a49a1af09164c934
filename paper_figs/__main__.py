"""Reproduce a paper's tables and figures. A run that is stopped resumes where it was."""

import argparse
import gc
import importlib
import os
import pkgutil
import shlex
import signal
import sys
import warnings
from pathlib import Path

from ._cells import saved_cells, write_apart
from ._pages import is_manual

_MOST_JOBS = 4  # tracing holds Python's lock, and each cell needs its own memory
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
    for axis in ("rows", "columns"):
        parser.add_argument(
            f"--{axis}",
            nargs="+",
            action="extend",
            default=[],
            metavar="NAME",
            help=f"compute only these {axis} of one table; * stands for any text",
        )
    parser.add_argument("--jobs", type=int, help="cells at a time; by default up to 4")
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
    for name in ("repetitions", "jobs"):
        if (value := getattr(options, name)) is not None and value < 1:
            parser.error(f"--{name} must be at least 1")
    if (options.rows or options.columns) and len(options.items) != 1:
        parser.error("name one table before --rows or --columns")

    items = importlib.import_module(f"paper_figs.{options.paper}").ITEMS
    for name in options.items:
        if name not in items:
            parser.error(f"unknown item {name!r}; choose from {', '.join(items)}")
    if options.list:
        for name, item in items.items():
            print(f"{name:19}{item.title}")
        return

    output = options.output or Path("results/quick" if options.quick else "results")
    if is_manual(output) and (options.quick or options.seed):
        parser.error(
            f"{output} holds the manual's cells, which --quick or another seed would replace."
            " Choose another --output."
        )
    if options.copy_cells:
        name, target = options.copy_cells
        if not (cells := saved_cells(output / options.paper, name, is_manual(output))):
            parser.error(f"{output / options.paper} has no cells under the name {name!r}")
        write_apart(Path(target), cells)
        return

    import jax

    import rmjax

    from ._run import ChoiceError, Run

    # Work that is spread over several devices must start on all of them in the same order.
    # One job more than the cores fills the time in which two wait for the same program.
    is_one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    if (options.jobs or 1) > 1 and jax.device_count() > 1:
        parser.error("with several devices, cells must run one at a time; leave out --jobs")
    run = Run(
        paper=options.paper,
        folder=output / options.paper,
        seed=options.seed,
        quick=options.quick,
        repetitions=options.repetitions,
        data=options.data,
        rows=tuple(options.rows),
        columns=tuple(options.columns),
        jobs=options.jobs or (min(cores + 1, _MOST_JOBS) if is_one_cpu and cores > 1 else 1),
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
            try:
                run.produce(name, items[name])
            except ChoiceError as error:
                parser.exit(2, f"Error: {error}\n")


if __name__ == "__main__":
    gc.set_threshold(100_000)  # importing and tracing make many objects, and little garbage
    sys.setswitchinterval(5e-4)  # so that a thread back from XLA need not wait for one that traces
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        print("Stopped. Finished cells are saved; the same command resumes.", file=sys.stderr)
        sys.stdout.flush()
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)  # this does not wait for the cells that are at work
    except OSError as error:
        sys.exit(f"Error: {error}")
