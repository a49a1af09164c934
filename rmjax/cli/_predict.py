"""`rmjax predict`. Loading JAX takes as long as reading a large table, so both go on at once."""

import contextlib
import gc
import io
import json
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib.abc import MetaPathFinder
from pathlib import Path
from typing import Any

import pyarrow as pa
import safetensors

from ..io._atomic import require_other_file
from ..io._writing import joined, require_destination, write, write_delimited
from ..tables._columns import read_inputs
from ._reporting import noting_warnings


def predict_table(
    saved: Path, source: Path, greeks: bool, output: Path | None, options: dict[str, Any]
) -> None:
    if output is not None:
        require_destination(output)
        require_other_file(output, saved, source)
    _keep_arrow_from_importing_pandas()
    names = _input_names(saved)
    with noting_warnings(), _without_collecting_garbage(), ThreadPoolExecutor(1) as pool:
        reading = pool.submit(read_inputs, source, names, options) if names else None
        from ..core._proxy import input_names
        from ..io._saving import read_proxy
        from ..tables._fitting import prediction
        from ._setup import working

    with working():
        proxy = read_proxy(saved)
        table, x = reading.result() if reading else read_inputs(source, input_names(proxy), options)
        added, outside = prediction(proxy, table, x, greeks)
        if output is not None:
            write(output, table, added)
        else:
            whole = joined(table, added, as_text=True)
    if output is not None:
        print(f"Wrote {len(table):,} rows to {output}.")
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        write_delimited(sys.stdout, whole)
    if outside is not None:
        count = f"{outside:,} of {len(table):,}"
        print(f"Rows outside the range of the training inputs: {count}.", file=sys.stderr)


def _input_names(saved: Path) -> list[str]:
    """From the file's description, without JAX. `read_proxy` reports whatever is wrong with it."""
    with contextlib.suppress(Exception), safetensors.safe_open(saved, framework="np") as file:
        return list(map(str, json.loads(file.metadata()["description"])["inputs"]))
    return []


@contextlib.contextmanager
def _without_collecting_garbage() -> Iterator[None]:
    """JAX's modules are many objects that stay. Searching them for garbage slows its import."""
    if "jax" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _keep_arrow_from_importing_pandas() -> None:
    """Arrow imports it on making its first array, to see if that is a frame. None is, here."""

    class Refusal(MetaPathFinder):
        def find_spec(self, name: str, *_: Any, **__: Any) -> None:
            if name == "pandas":
                raise ModuleNotFoundError(name)

    sys.meta_path.insert(0, refusal := Refusal())
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(refusal)
