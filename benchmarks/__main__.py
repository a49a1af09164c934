"""`python -m benchmarks [CASE ...]`: each case in a process of its own, so memory is its own."""

import argparse
import os
import pkgutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

folder = Path(__file__).parent
known = [case.name for case in pkgutil.iter_modules([str(folder)]) if case.name[0] != "_"]
parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of: {', '.join(known)}")
cases = parser.parse_args().cases or known
if unknown := set(cases) - set(known):
    parser.error(f"unknown case {unknown.pop()!r}; choose from {', '.join(known)}")

print(f"JAX {version('jax')}, {os.cpu_count()} CPU cores. Times are medians of warm calls.")
failed = False
for case in cases:
    print(f"\n== {case}", flush=True)
    command = [sys.executable, "-m", f"benchmarks.{case}"]
    failed |= subprocess.run(command, cwd=folder.parent).returncode != 0
sys.exit(failed)
