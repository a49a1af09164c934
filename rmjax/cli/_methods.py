"""The choice of `--method`, and its options."""

from ..estimators._named import METHODS, Settings

DEFAULT_METHOD = "auto"


def require_options(
    method: str, options: Settings, budget: int | None, level: float, years: int
) -> None:
    """The checks that need no JAX, so that a typing mistake is answered at once."""
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose from: {', '.join(METHODS)}.")
    for name in options.keys() - METHODS[method].options:
        users = ", ".join(key for key, entry in METHODS.items() if name in entry.options)
        raise ValueError(f"--{name} does not apply to {method}; it belongs to {users}.")
    if not 0 < level < 1:
        raise ValueError(f"--level must lie strictly between 0 and 1 (99% is 0.99); got {level:g}.")
    if not 0 < (tolerance := options.get("tolerance", 0.5)) < 1:
        raise ValueError(f"--tolerance is a share of the capital (1% is 0.01); got {tolerance:g}.")
    if not 0 < (seconds := options.get("seconds", 1)) < float("inf"):
        raise ValueError(f"--seconds must be a positive number; got {seconds:g}.")
    if "seconds" in options and (budget is not None or "tolerance" in options):
        raise ValueError("--seconds takes the place of --budget and --tolerance. Give only one.")
    if budget is not None and not 2 <= budget < 2**31:
        raise ValueError(f"--budget must lie between 2 and {2**31 - 1:,}; got {budget:,}.")
    if years and not method.startswith(("later-", "auto")):
        raise ValueError("--years needs a value at every date: use auto or a later- method.")
