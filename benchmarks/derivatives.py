"""The cost of a sample with pathwise derivatives, over that of one without."""

import jax

import rmjax
from rmjax import problems

from ._timing import timed


def main() -> None:
    cases = {
        f"basket of {n}": (problems.basket(dimension=n), "state") for n in (1, 7, 30, 100, 300)
    }
    cases |= {name: (problems.get(name), "state") for name in ("autocallable", "netting-set")}
    cases |= {name: (problems.get(name), "drivers") for name in ("call-40", "insurance-40")}
    for name, (problem, inputs) in cases.items():
        count = min(2**23 // problem.dimension, 2**18)
        plain, both = (
            timed(
                lambda d=derivatives, p=problem, i=inputs, n=count: rmjax.simulate(
                    jax.random.key(0), p, n, inputs=i, derivatives=d
                ),
                repeats=5,
            )
            for derivatives in (False, True)
        )
        print(
            f"{name}, {both.result.x.shape[1]} derivatives, {count:,} rows: {plain.median:.3f} s"
            f" without, {both.median:.3f} s with; {both.median / plain.median:.1f}x"
        )


if __name__ == "__main__":
    main()
