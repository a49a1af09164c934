"""Peak memory of regress-later on insurance-40, measured on 1,000,000 outer scenarios."""

import warnings

import jax

import rmjax

from ._timing import peak_gigabytes, timed


def main() -> None:
    warnings.simplefilter("ignore")
    problem = rmjax.problems.get("insurance-40")
    estimator = rmjax.regress_later(rmjax.proxies.relu(), samples=5_000, outer=1_000_000)
    timing = timed(lambda: estimator(jax.random.key(0), problem))
    print(f"Simulate, fit and value: {timing}; peak memory {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main()
