"""Results print their figures and errors, and are tables in a notebook."""

import dataclasses
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rmjax
from rmjax.core._risk import with_error


def risk(level=0.99, **fields):
    errors = {
        "mean": 0.012,
        "value_at_risk": 0.0031,
        "expected_shortfall": 0.0015,
        "capital": 0.013,
    }
    figures = map(jnp.asarray, (11.25, 38.4567, 42.3912))
    return rmjax.Risk(*figures, level, 10_000, **{"standard_errors": errors} | fields)


def cells(result):
    page = ElementTree.fromstring(f"<div>{result._repr_html_()}</div>")
    return [[cell.text for cell in row] for row in page.iter("tr")]


def test_a_risk():
    assert str(risk(interval=(42.38, 42.41))).splitlines() == [
        "Risk from 10,000 evaluations, ± one standard error",
        "Level               99%",
        "Mean                11.250 ± 0.012",
        "Value at risk       38.4567 ± 0.0031",
        "Expected shortfall  42.3912 ± 0.0015",
        "Capital             31.141 ± 0.013",
        "The 95% interval of the expected shortfall is 42.38 to 42.41.",
    ]
    several = risk(levels={0.995: risk(0.995, standard_errors=None)}, verdicts={"rough": True})
    assert cells(several)[:2] == [["Level", "99%", "99.5%"], ["Mean", "11.250 ± 0.012", "11.25"]]
    assert "this answer is rough" in repr(several)


def test_a_result_without_single_values_still_prints():
    assert "[11.250 ± 0.012, 11.250 ± 0.012]" in str(jax.vmap(lambda _: risk())(jnp.ones(2)))
    assert "mean=" in str(jax.eval_shape(risk))
    assert "mean='float'" in str(jax.tree.map(lambda _: "float", risk()))
    printed = []
    jax.jit(lambda x: printed.append(str(x)))(risk())
    assert "f32[]" in printed[0]


def filled(kind, **fields):
    return kind(**{field.name: None for field in dataclasses.fields(kind)} | fields)


def test_the_results_of_contracts():
    errors = {"lower": 0.002, "upper": 0.003}
    price = filled(rmjax.Price, lower=4.36, upper=4.37, standard_errors=errors, paths=1_024)
    assert cells(price)[1:] == [["Lower", "4.3600 ± 0.0020"], ["Upper", "4.3700 ± 0.0030"]]

    x, common = np.arange(100.0), {"level": 0.95, "paths": 1_024, "times": None}
    names = "expected_positive", "expected_negative", "quantile", "expected", "liability"
    common["standard_errors"] = dict.fromkeys(names, x / 100) | {"value": 0.5}
    profile = filled(rmjax.Profile, **dict.fromkeys(names[:3], x), value=3.0, **common)
    assert cells(profile)[-1] == ["99", *["99.00 ± 0.99"] * 3]
    assert len(str(profile).splitlines()) < 30
    assert "Today's value is 3.00 ± 0.50." in str(profile)
    capital = filled(
        rmjax.FutureCapital, expected=x, liability=x, **common | {"times": (*(x / 4).tolist(),)}
    )
    assert cells(capital)[-1] == ["24.75", *["99.00 ± 0.99"] * 2]


@given(st.floats(-1e12, 1e12), st.floats(1e-12, 1e6))
def test_a_printed_figure_keeps_the_digits_that_its_error_supports(value, error):
    shown, spread = (float(x.replace(",", "")) for x in with_error(value, error).split(" ± "))
    assert abs(shown - value) <= error / 10 + 1e-6 * abs(value)
    assert spread == pytest.approx(error, rel=0.06)


def test_a_warning_from_inside_equinox_points_at_the_users_own_line():
    with pytest.warns(UserWarning, match="are fractions") as found:
        rmjax.models.Heston(4.0, 1.5, 4.0, 50.0, -0.7)
    assert {warning.filename for warning in found} == {__file__}
