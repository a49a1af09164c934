"""Joining a table to its labels, and counting the rows that a proxy has not seen the like of."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import rmjax
from rmjax.core._proxy import Named
from rmjax.tables._columns import training_data
from rmjax.tables._matching import Pairing

SPOT = np.random.default_rng(0).uniform(1, 2, 30)
ORDER = np.random.default_rng(1).permutation(30)
NUMBERS = np.arange(1, 31)


def joined(inputs, labels, column=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = training_data(inputs, labels, None, True, None, Pairing(column), {})
    return data, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("column", [None, "loss"])
@pytest.mark.parametrize("ids", [NUMBERS, 7 * NUMBERS, np.array([f"S{k}" for k in NUMBERS])])
@pytest.mark.parametrize("names", [("Scenario", "Stress"), ("Case", "run_id")])
def test_a_key_with_two_names(names, ids, column):
    inputs, labels = {names[0]: ids, "spot": SPOT}, {names[1]: ids[ORDER], "loss": SPOT[ORDER] ** 2}
    data, said = joined(inputs, labels, column)
    assert data.names == ("spot",)
    assert data.y == pytest.approx(SPOT**2)
    assert f"its column {names[1]} was joined to the column {names[0]}" in said


def test_a_doubtful_key_is_not_guessed():
    inputs = {"Scenario": NUMBERS, "spot": SPOT}
    with pytest.raises(rmjax.TableError, match="several ways"):
        joined(inputs, {"Stress": NUMBERS[ORDER], "rank": NUMBERS, "loss": SPOT}, "loss")
    with pytest.raises(rmjax.TableError, match="has no row"):
        joined(inputs, {"Stress": NUMBERS[ORDER][1:], "loss": SPOT[1:]})
    data, said = joined(inputs, {"row": NUMBERS - 1, "loss": SPOT})
    assert data.y == pytest.approx(SPOT)
    assert "matched in order" in said


def test_predict_counts_the_rows_outside_the_training_range(run, key):
    line = rmjax.proxies.polynomial(degree=1)(key, rmjax.Sample(SPOT[:, None], 3 * SPOT))
    proxy = Named(line, ("spot",), bounds=np.array([[1.1], [1.9]], np.float32))
    rmjax.save("proxy", proxy)
    Path("a.csv").write_text("spot\n1.1\n1.9\n1.95\n" + "1.5\n" * 20)
    code, _, err = run("predict proxy a.csv")
    assert (code, err) == (0, "Rows outside the range of the training inputs: 1 of 23.\n")
    spots = np.linspace(1, 2, 40_001)  # more than one chunk
    with pytest.warns(rmjax.FitWarning, match="8,000 of 40,001 rows lie outside"):
        values = rmjax.tables.predict(proxy, {"spot": spots})["value"]
    np.testing.assert_allclose(values, 3 * spots, rtol=1e-4)
