# forwards
# ruff: noqa: F401
from .._verify import _LABELLED, _LEAST_SAMPLES, _checked, refine, verify, with_interval
