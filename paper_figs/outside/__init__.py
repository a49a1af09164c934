"""`rmjax.estimate` on models that JAX cannot trace, and on given scenarios."""

from .._run import Item
from . import tables

ITEMS = {
    "numpy": Item("The hard models behind a NumPy interface", tables.numpy_models),
    "lifelib": Item("lifelib's savings guarantee", tables.lifelib),
    "given": Item("20,000 given fat-tailed scenarios in six dimensions", tables.given),
}
