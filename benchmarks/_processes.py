"""Each side of a case in a process of its own, so that its memory is its own."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import ModuleType
from typing import Any

from ._sides import Records

ROOT = Path(__file__).parent.parent
_REST = 0.2  # seconds for the threads of the side before to stop spinning


class _Side:
    def __init__(self, case: str, name: str, earlier: Records, on_host: bool) -> None:
        # A cache on disk would hide the time to compile. A peer leaves the accelerator to rmjax.
        environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        self.log = tempfile.TemporaryFile("w+")  # noqa: SIM115
        self.process = subprocess.Popen(
            [sys.executable, "-m", "benchmarks._sides", case, name, json.dumps(earlier)],
            cwd=ROOT,
            env=environment | ({"JAX_PLATFORMS": "cpu"} if on_host else {}),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.log,
            text=True,
        )

    def ask(self, request: str) -> dict[str, Any]:
        assert self.process.stdin is not None
        assert self.process.stdout is not None
        with contextlib.suppress(BrokenPipeError):
            os.write(self.process.stdin.fileno(), f"{request}\n".encode())
        for line in self.process.stdout:
            if line.startswith("{"):
                return json.loads(line)
        self.log.seek(0)
        log = self.log.read() or f"  its process ended with status {self.process.wait()}"
        missing = "ModuleNotFoundError" in log
        raise ChildProcessError('  not installed: pip install ".[benchmarks]"' if missing else log)

    def close(self) -> None:
        self.process.communicate()
        self.log.close()


def run_case(case: str, module: ModuleType) -> tuple[Records, bool]:
    """The records of the sides that ran, and whether any failed.

    Sides that are timed in turn stay alive together, and make one warm call each in every round.
    A machine whose speed drifts then slows them alike.
    """
    pairs = getattr(module, "PEERS", {}) if getattr(module, "IN_TURN", False) else {}
    peers = {peer for others in pairs.values() for peer in others}
    records: Records = {}
    waiting: dict[str, _Side] = {}

    def ask(request: str, sides: dict[str, _Side]) -> None:
        for name, side in list(sides.items()):
            try:
                records[name] = side.ask(request)
            except ChildProcessError as error:
                print(error, file=sys.stderr)
                records.pop(name, None)
                sides.pop(name).close()

    def finish(sides: dict[str, _Side]) -> None:
        for _ in range(min((records[name]["repeats"] for name in sides), default=0)):
            for name in list(sides):
                time.sleep(_REST * (len(sides) > 1))
                ask("warm", one := {name: sides.pop(name)})
                sides |= one
        ask("checked", sides)
        for side in sides.values():
            side.close()

    for name in module.SIDES:
        print(f"{case}: {name}", file=sys.stderr, flush=True)
        one = {name: _Side(case, name, records, on_host=name in peers)}
        ask("checked" if name in peers else "record", one)  # rmjax is matched to a peer's errors
        if name in peers or name in pairs:
            waiting |= one
        else:
            finish(one)
    finish(waiting)
    ordered = {name: records[name] for name in module.SIDES if name in records}
    return ordered, len(ordered) < len(module.SIDES)
