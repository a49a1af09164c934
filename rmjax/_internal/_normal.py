# forwards
# ruff: noqa: F401
from ..core._formulas import bachelier, black
