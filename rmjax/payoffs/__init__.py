"""Cash flows as pure functions of one scenario's paths."""

from ._guarantees import GMMB, GMWB, Account
from ._options import call, put
from ._savings import fund_value, return_of_premium
from ._smoothing import barrier_survival, digital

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
