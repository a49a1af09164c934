"""Cash flows as pure functions of one scenario's paths."""

from ._guarantees import GMMB, GMWB, Account, fund_value, return_of_premium
from ._options import barrier_survival, call, digital, put

__all__ = [
    "GMMB",
    "GMWB",
    "Account",
    "barrier_survival",
    "call",
    "digital",
    "fund_value",
    "put",
    "return_of_premium",
]
