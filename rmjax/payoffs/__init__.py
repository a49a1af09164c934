"""Cash flows as pure functions of one scenario's paths."""

from ._options import call, put
from ._savings import fund_value, return_of_premium

__all__ = ["call", "fund_value", "put", "return_of_premium"]
