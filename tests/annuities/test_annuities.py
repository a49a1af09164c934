import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rmjax
from paper_figs.interpolation.tables import EXAMPLES
from rmjax import annuities

FOUR = annuities.Portfolio(**EXAMPLES)
TABLE = annuities.iam_1996()
benefits = jax.jit(annuities.benefits)


@pytest.fixture(scope="module")
def valued():
    greeks = ("delta", "vega", "rho")
    return annuities.monte_carlo(jax.random.key(0), FOUR, scenarios=204_800, greeks=greeks)


def recursion(rider, gender, age, account, guarantee, rate, maturity, growth):
    """The contract in the terms of its definition."""
    death, left, alive, value = guarantee, guarantee * rider, 1.0, 0.0
    for year in range(maturity):
        account *= growth[year]
        q, paid = (
            float(np.asarray(TABLE.rates)[gender, age - 5 + year]),
            min(rate * guarantee, left),
        )
        due = q * max(death - account, 0) + (1 - q) * max(paid - account, 0)
        value += np.exp(-0.03 * (year + 1)) * alive * due
        after = max(account - paid, 0)
        death *= after / account if account else 0
        account, left, alive = after, left - paid, alive * (1 - q)
    return value


@given(
    st.tuples(
        st.integers(0, 1),
        st.integers(0, 1),
        st.integers(5, 90),
        st.just(0.0) | st.floats(1, 5e5),
        st.just(0.0) | st.floats(1, 5e5),
        st.floats(0, 0.3),
        st.integers(1, 25),
    ),
    st.integers(0, 2**31),
)
def test_benefits_follow_the_recursion(terms, seed):
    growth = np.exp(0.2 * np.random.default_rng(seed).normal(size=25))
    columns = {
        name: [value, EXAMPLES[name][1]] for name, value in zip(EXAMPLES, terms, strict=True)
    }
    portfolio = annuities.Portfolio(**columns | {"rider": terms[0], "gender": terms[1]})
    found = benefits(portfolio, growth, mortality=TABLE)[0]
    assert float(found) == pytest.approx(recursion(*terms, growth), rel=1e-4, abs=1e-5 * terms[4])


def test_four_contracts_match_independent_figures(valued):
    known = {"value": [1942.8, 563.6, 14646, 72645], "delta": [-4350, -1032, -39647, -48827]}
    for name, figures in known.items():
        mean, error = valued.contracts[name]
        assert np.all(np.abs(mean - np.array(figures)) < 4 * error)
        assert float(valued.totals[name].value) == pytest.approx(float(mean.sum()), rel=1e-5)
        assert 0 < valued.totals[name].standard_error <= error.sum()


def test_gmdb_and_its_greeks_match_the_sum_of_puts(valued):
    def puts(point):
        market = annuities.Market(point[2], point[1])
        return annuities.gmdb_value(FOUR[:2].moved(point[0]), market=market)

    point = jnp.array([1, 0.2, 0.03])
    exact = jax.jit(lambda point: [puts(point), *jax.jacrev(puts)(point).T])(point)
    for (mean, error), truth in zip(valued.contracts.values(), exact, strict=True):
        assert np.all(np.abs(mean[:2] - truth) < 4 * error[:2])


def test_standard_errors_match_the_spread_over_keys():
    runs = [
        annuities.monte_carlo(
            jax.random.key(k), FOUR, scenarios=20_480, greeks=("delta", "vega", "rho")
        )
        for k in range(60)
    ]
    totals = np.array([run.totals["value"] for run in runs])
    assert totals[:, 0].std(ddof=1) / totals[:, 1].mean() == pytest.approx(1, abs=4 / 120**0.5)


@pytest.fixture(scope="module")
def book():
    whole = annuities.synthetic(jax.random.key(1), 3_000)
    return eqx.tree_at(lambda p: p.account_value, whole, whole.account_value.at[7].set(0))


@pytest.mark.parametrize(("method", "tolerance"), [("gaussian-process", 0.01), ("network", 0.05)])
def test_interpolation_comes_close_to_the_full_valuation(key, book, method, tolerance):
    full = annuities.monte_carlo(key, book, scenarios=500)
    found = annuities.interpolate(key, book, method, scenarios=500)
    for name, figures in found.contracts.items():
        assert found.totals[name] == pytest.approx(float(full.totals[name].value), rel=tolerance)
        true = np.asarray(full.contracts[name].value)[found.valued]
        assert np.asarray(figures)[found.valued] == pytest.approx(true, rel=1e-3, abs=0.1)
    assert len(set(found.valued)) == 751
    assert found.contracts["delta"][7] == 0 < found.contracts["value"][7]


@pytest.mark.parametrize("method", ["latin-hypercube", "k-prototypes", "stratified", "random"])
def test_chosen_contracts_differ_and_cover_both_riders(key, book, method):
    rows = annuities.choose(key, book, 60, method=method)
    assert len(set(rows)) == 60
    assert 10 < np.asarray(book.rider)[rows].sum() < 50


def test_all_faulty_cells_are_reported_at_once(tmp_path):
    (tmp_path / "book.csv").write_text(
        "id,rider,gender,age,account_value,guarantee_value,withdrawal_rate,maturity\n"
        "1,GMXB,M,50,1,1,,10\n2,GMDB,F,3,1,-1,,10\n\n3,GMDB+GMWB,F,50,,1,,10\n4,gmdb +"
        " gmwb,m,50,0,1,6,ten\n"
    )
    with pytest.raises(
        rmjax.TableError, match="line 5, column account_value: the cell is empty"
    ) as raised:
        annuities.read_portfolio(tmp_path / "book.csv")
    assert {fault[:2] for fault in raised.value.faults} == {
        (0, "rider"),
        (1, "age"),
        (1, "guarantee_value"),
        (2, "account_value"),
        (2, "withdrawal_rate"),
        (3, "withdrawal_rate"),
        (3, "maturity"),
    }


def test_a_users_table_must_cover_every_age(key):
    table = annuities.read_mortality(
        {"Age": [61, 60], "Female": ["2%", "1%"], "Male": [0.04, 0.03]}
    )
    assert np.asarray(table.rates) == pytest.approx(np.array([[0.01, 0.02], [0.03, 0.04]]))
    with pytest.raises(ValueError, match="row 0, column maturity: 10 takes the holder beyond"):
        annuities.monte_carlo(key, FOUR, mortality=table)
    young = eqx.tree_at(lambda p: p.age, FOUR, FOUR.age.at[0].set(3))
    assert np.isnan(benefits(young, np.ones(25), mortality=TABLE)).tolist() == [True] + [False] * 3
    with pytest.raises(ValueError, match="follows a gap"):
        annuities.read_mortality({"age": [60, 62], "female": [0, 0], "male": [0, 0]})


def test_a_rider_that_was_not_seen_gets_no_guess(key):
    x = annuities.attributes(FOUR)
    proxy = annuities.per_guarantee(rmjax.proxies.idw())(key, rmjax.Sample(x[:2], [1, 2]))
    assert np.isnan(jax.vmap(proxy)(x)).tolist() == [False, False, True, True]
    assert np.isfinite(jax.grad(proxy)(x[0])).all()


def test_an_empty_account_has_one_year_of_cover():
    empty = FOUR[:2].moved(0)
    assert float(annuities.gmdb_value(empty)[0]) == pytest.approx(
        120_000 * 0.006834 * np.exp(-0.03)
    )
    with pytest.raises(ValueError, match=r"0\.95"):
        FOUR.moved(-0.05)
