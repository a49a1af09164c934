"""What the machine can do at best, on all the devices that JAX finds.

Each rate is the best of several calls. Products are of square float32 matrices at full precision.
Memory is read and written in place, in arrays far larger than any cache. Normals come from the
fastest source here, `drivers.box_muller`, and stay in the cache.
"""

import functools
import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rmjax

from ._processes import ROOT
from ._sides import Records, use_devices

_CALLS = 12


@functools.cache
def limits() -> dict[str, float]:
    """Each limit per second, as measured once by another process."""
    print("the machine's limits", file=sys.stderr, flush=True)
    command = [sys.executable, "-m", "benchmarks._limits"]
    return json.loads(subprocess.check_output(command, cwd=ROOT, text=True).splitlines()[-1])


def share(records: Records, side: str | None) -> dict[str, Any]:
    """The limit that takes longest over a side's work, and that time as a share of the side's."""
    if side not in records or not records[side].get("needs"):
        return {}
    record = records[side]
    shares = {name: x / limits()[name] / record["median"] for name, x in record["needs"].items()}
    bound = max(shares, key=shares.__getitem__)
    return {"bound_by": bound, "share": shares[bound], "shares": shares, "limits": limits()}


def describe(found: dict[str, Any]) -> str:
    """`share` as a sentence."""
    parts = [
        f"{x:.0%} of the machine's {found['limits'][name] / 1e9:.3g} billion {name} a second"
        for name, x in sorted(found["shares"].items(), key=lambda item: -item[1])
    ]
    return f"rmjax runs at {', and at '.join(parts)}."


def _rate(step: Callable[[jax.Array], jax.Array], shape: tuple[int, ...], work: float) -> float:
    wide = {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else None
    run = jax.jit(step, donate_argnums=0, compiler_options=wide)
    arrays, seconds = [jnp.ones(shape, np.float32, device=x) for x in jax.devices()], []
    for _ in range(_CALLS):
        start = time.perf_counter()
        arrays = jax.block_until_ready([run(x) for x in arrays])
        seconds.append(time.perf_counter() - start)
    return work * len(arrays) / min(seconds)


def measure() -> dict[str, float]:
    on_cpu = jax.default_backend() == "cpu"
    side, rows, rounds = (2_048, 64, 512) if on_cpu else (8_192, 32_768, 32)
    numbers = 2**27 // jax.device_count() if on_cpu else 2**27

    def draw(z: jax.Array) -> jax.Array:
        def block(turn: jax.Array, _: jax.Array) -> jax.Array:
            one = functools.partial(rmjax.drivers.box_muller, key, shape=(1_024,), dtype=z.dtype)
            return jax.vmap(one)(turn * rows + jnp.arange(rows))

        key = jax.random.key(z[0, 0].astype(int))
        return jax.lax.fori_loop(0, rounds, block, z)

    def square(x: jax.Array) -> jax.Array:
        return jnp.matmul(x, x, precision="highest") / side

    return {
        "operations": _rate(square, (side, side), 2 * side**3),
        "bytes": _rate(lambda x: x + 1, (numbers,), 8 * numbers),
        "normals": _rate(draw, (rows, 1_024), rounds * rows * 1_024),
    }


if __name__ == "__main__":
    use_devices()
    print(json.dumps(measure()))
