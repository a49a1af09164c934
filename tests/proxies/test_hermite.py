import math

import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial.hermite_e import hermeval

from rmjax.proxies.closed_form import _hermite as hermite


@settings(max_examples=6)
@given(st.integers(1, 4), st.integers(1, 5), st.integers(0, 2**31))
def test_a_series_is_the_sum_of_numpys_hermite_polynomials(inputs, degree, seed):
    generator = np.random.default_rng(seed)
    u = generator.normal(size=(inputs, 5))
    coefficients, expected = generator.normal(size=hermite.term_count(inputs, degree)), 0
    for coefficient, term in zip(coefficients, hermite.variables(inputs, degree), strict=True):
        powers = np.bincount(term, minlength=inputs + 1)[1:]
        factors = [
            hermeval(x, [0] * k + [1]) / math.factorial(k) ** 0.5
            for x, k in zip(u, powers, strict=True)
        ]
        expected += coefficient * np.prod(factors, axis=0)

    @jax.jit
    def value(coefficients, u):
        return coefficients @ hermite.basis(u, degree)

    np.testing.assert_allclose(value(coefficients, u), expected, rtol=1e-4, atol=1e-4)
