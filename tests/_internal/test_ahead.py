"""Compiling ahead, which a machine with one core never does by itself."""

import jax
import numpy as np

from rmjax._internal import _steps


def test_a_method_is_traced_ahead_once_for_its_shapes_with_the_callers_settings(monkeypatch):
    monkeypatch.setattr(_steps, "cores", lambda: 2)
    traces = []

    @_steps.step
    def third(x):
        traces.append((x.shape, x.dtype))
        return x / 3

    inputs = np.zeros(2), np.ones(2), np.ones(3)
    with jax.enable_x64(True):
        for x in inputs:
            _steps.compile_ahead(third, x)
        assert traces == [((2,), np.float64), ((3,), np.float64)]
        for x in inputs:
            np.testing.assert_allclose(third(x), x / 3, rtol=1e-14)
    assert len(traces) == 2
