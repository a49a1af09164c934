"""Time each case beside its peers. rmjax runs on whichever accelerator JAX finds."""

import argparse
import importlib
import json
import pkgutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any

import rmjax
from paper_figs._pages import refresh

from ._limits import describe, share
from ._processes import run_case
from ._sides import Records, cores

FOLDER = Path(__file__).parent
CASES = [case.name for case in pkgutil.iter_modules([str(FOLDER)]) if case.name[0] != "_"]


def _time(record: dict[str, Any], first: bool) -> float:
    return float(record["median"] + first * record["compile"])


def ratio(records: Records, peers: dict[str, tuple[str, ...]], first: bool = False) -> float | None:
    """The fastest fair peer's warm or `first` time over ours, or the least such ratio."""
    pairs = [(peer, ours) for ours, others in peers.items() for peer in others]
    if not pairs or any(side not in records for pair in pairs for side in pair):
        return None
    return min(_time(records[peer], first) / _time(records[ours], first) for peer, ours in pairs)


def results(case: str, module: ModuleType) -> tuple[dict[str, Any], str, bool]:
    """A case's figures, its table, and whether any part of it failed."""
    if hasattr(module, "run"):
        try:
            return *module.run(), False
        except (OSError, RuntimeError) as error:
            print(f"{case}: {error}", file=sys.stderr)
            return {"ratio": None}, "", True
    (records, failed), baseline = run_case(case, module), getattr(module, "BASELINE", "rmjax")
    peers = getattr(module, "PEERS", {})
    bound, text = share(records, baseline), table(records, baseline, peers)
    ratios = {"ratio": ratio(records, peers), "first_ratio": ratio(records, peers, first=True)}
    figures = {**ratios, **bound, "sides": records}
    return figures, f"{text.rstrip()}\n\n{describe(bound)}\n" if bound else text, failed


def device() -> str:
    """What JAX finds. Another process looks, so that this one holds none of a GPU's memory."""
    script = "import jax; d = jax.devices(); print(d[0].platform, len(d), d[0].device_kind)"
    found = subprocess.check_output([sys.executable, "-c", script], text=True)
    platform, count, kind = found.splitlines()[-1].split(maxsplit=2)
    host = f"{cores()} CPU cores"
    return host if platform == "cpu" else f"{count} {kind} ({platform.upper()}), with {host}"


def table(records: Records, baseline: str | None, peers: dict[str, tuple[str, ...]]) -> str:
    """Ratios are to the baseline, or without one, to the side of ours that does the same work."""
    partners = {side: ours for ours, others in peers.items() for side in (ours, *others)}
    rows = [
        ["Side", "Seconds", "Range", "Ratio", "First", "First ratio", "GB", "Threads", "Checks"]
    ]
    for side, record in records.items():
        base = records.get(baseline) or records.get(partners.get(side))
        warm, cold = (
            f"{_time(record, first) / _time(base, first):,.2f}" if base else ""
            for first in (False, True)
        )
        notes = [
            f"{name} {value:,.0f}" if abs(value) >= 1e4 else f"{name} {value:.4g}"
            for name, value in record["figures"].items()
        ]
        notes += [f"times scaled by {record['scale']:,.0f}"] * (record["scale"] != 1)
        cells = [
            side,
            _seconds(record["median"]),
            " to ".join(map(_seconds, record["spread"])),
            warm,
            _seconds(_time(record, first=True)),
            cold,
            f"{record['gigabytes']:.2f}",
            f"{record['threads']:.1f}",
            "; ".join(notes),
        ]
        rows.append(cells)
    columns = [x for x in zip(*rows, strict=True) if any(x[1:]) or x[0] in ("Side", "Checks")]
    rows = [list(row) for row in zip(*columns, strict=True)]
    return rmjax.format_table(rows, "markdown", left=(0, len(columns) - 1))


def _seconds(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of: {', '.join(CASES)}")
    parser.add_argument("--page", type=Path, help="a Markdown file whose tables to rewrite")
    parser.add_argument("--json", action="store_true", help="print only the figures, by case")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()!r}; choose from {', '.join(CASES)}")
    machine = {"device": device(), "jax": version("jax")}
    for_people = sys.stderr if options.json else sys.stdout
    heading = "JAX {jax} on {device}. Seconds are medians of warm calls, if not said otherwise."
    print(heading.format(**machine), file=for_people)
    found, failed = {}, False
    for case in options.cases or CASES:
        module = importlib.import_module(f"benchmarks.{case}")
        figures, text, incomplete = results(case, module)
        found[case] = figures | machine
        print(f"\n## {case}\n\n{module.__doc__}\n\n{text}", file=for_people, flush=True)
        failed |= incomplete
        if options.page and not incomplete and not refresh(options.page, case, text):
            print(f"{options.page} has no place marked <!-- {case} -->.", file=sys.stderr)
    if options.json:  # JSON has no NaN or infinity, so they become null
        print(json.dumps(json.loads(json.dumps(found), parse_constant=lambda _: None)))
    sys.exit(failed)


if __name__ == "__main__":
    main()
