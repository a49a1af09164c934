import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pykrige.ok import OrdinaryKriging
from scipy.interpolate import RBFInterpolator

import rmjax
from rmjax import proxies
from rmjax.optimize._trainer import DONE, LEARNING, NEAR
from rmjax.proxies.spatial._kernel_network import _TrendStop

X = np.vstack([[[0, 0], [1, 1]], np.random.default_rng(0).uniform(size=(38, 2))])  # ranges of 1
Y = np.sin(4 * X[:, 0]) + X[:, 1] ** 2
NEW = np.random.default_rng(1).uniform(size=(25, 2))
SAMPLE = rmjax.Sample(X, Y)
evaluated = jax.jit(lambda proxy, x: jax.vmap(proxy)(x))


def values(proxy, x=NEW):
    return np.asarray(evaluated(proxy, x))


@pytest.mark.parametrize("variogram", ["spherical", "exponential"])
def test_kriging_matches_pykrige_per_point_and_in_total(key, variogram):
    peer = OrdinaryKriging(*X.T, Y, variogram, {"sill": 1.0, "range": 0.8, "nugget": 0.0})
    expected = peer.execute("points", *NEW.T)[0].data
    proxy = proxies.kriging(variogram=variogram, reach=0.8)(key, SAMPLE)
    assert values(proxy) == pytest.approx(expected, abs=1e-4)
    assert np.asarray(proxies.kriging_weights(proxy, NEW)) @ Y == pytest.approx(
        expected.sum(), abs=1e-3
    )


def test_rbf_matches_scipy(key):
    peer = RBFInterpolator(X, Y, kernel="gaussian", epsilon=5, degree=-1)
    assert values(proxies.rbf(epsilon=5)(key, SAMPLE)) == pytest.approx(peer(NEW), abs=2e-3)


def test_idw_with_a_category_and_a_huge_power(key):
    sample = rmjax.Sample([[0, 0], [7, 10], [0, 10]], [1, 2, 4])
    weights = 1 / np.array([0.25, 2.25, 0.25]) ** 0.5
    proxy = proxies.idw(power=1, categorical=[0], gamma=2)(key, sample)
    x = np.float32([[0, 5], [0, 1e-3], [7, 10]])
    assert values(proxy, x)[0] == pytest.approx(weights @ [1, 2, 4] / weights.sum())
    sharp = proxies.idw(power=100, categorical=[0])(key, sample)
    assert values(sharp, x)[1:].tolist() == [1, 2]
    assert np.isfinite(jax.jit(jax.grad(sharp))(x[2])).all()


def test_repeated_rows_get_their_mean(key):
    x, y = np.vstack([X[:-1], X[:1]]), np.append(Y[:-1], Y[0] + 1)
    proxy = proxies.kriging(reach=0.8)(key, rmjax.Sample(x, y))
    assert values(proxy, x[:25])[0] == pytest.approx(Y[0] + 0.5, abs=1e-3)


def test_a_gaussian_process_learns_to_ignore_an_input(key):
    proxy = proxies.gaussian_process()(key, rmjax.Sample(X, np.sin(4 * X[:, 0])))
    assert values(proxy) == pytest.approx(np.sin(4 * NEW[:, 0]), abs=0.01)
    assert proxy.distance.gains[1] < proxy.distance.gains[0] / 10


def test_a_gaussian_process_takes_categories_under_jit_and_vmap(key):
    x, new = (np.column_stack([u[:, 0], (3 * u[:, 1]).astype(int) % 3]) for u in (X, NEW))
    y, truth = (np.sin(4 * u[:, 0]) + (u[:, 1] == 1) for u in (x, new))

    def fitted(y):
        return jax.vmap(proxies.gaussian_process(categorical=[1])(key, rmjax.Sample(x, y)))(new)

    found = jax.jit(jax.vmap(fitted))(np.stack([y, 0 * y + 3]))
    np.testing.assert_allclose(found, [truth, 0 * truth + 3], atol=0.05)


@pytest.fixture(scope="module")
def rows():
    x = np.random.default_rng(2).uniform(size=(150, 2))
    x[:, 1] = x[:, 1] > 0.5
    return rmjax.Sample(x, 1 + np.sin(3 * x[:, 0]) + x[:, 1])


def test_the_network_is_equation_2_stops_on_the_mean_and_restarts_warm(key, rows):
    proxy = proxies.kernel_network(categorical=[1])(key, rows)
    x, points, weights = np.array([0.3, 1.0]), np.asarray(rows.x[:60]), np.asarray(proxy.weights)
    gaps = (x[0] - points[:, 0]) / np.ptp(np.asarray(rows.x[:, 0]))
    scores = weights[0, 0] * gaps.clip(0) + weights[1, 0] * (-gaps).clip(0)
    shares = np.exp(scores + weights[0, 1] * (points[:, 1] != 1) + np.asarray(proxy.biases))
    assert values(proxy, np.tile(x, (50, 1)))[0] == pytest.approx(
        shares @ np.asarray(rows.y[:60]) / shares.sum(), rel=1e-5
    )
    held, labels = values(proxy, np.asarray(rows.x)[-50:]), np.asarray(rows.y)[-50:]
    assert abs(held.mean() / labels.mean() - 1) < 0.005
    assert np.std(held - labels) < 0.2 * np.std(labels)
    assert proxy.report.converged
    moved = rmjax.Sample(rows.x, rows.y + 0.05 * rows.x[:, 0])
    warm = proxies.kernel_network(categorical=[1], start=proxy)(key, moved)
    cold = proxies.kernel_network(categorical=[1])(key, moved)
    assert warm.report.converged
    assert warm.report.iterations < cold.report.iterations


def test_the_searches_end_at_the_edge_of_stability(key, rows):
    options = {"categorical": [1], "iterations": 1_000}
    rate = proxies.search_learning_rate(key, rows, **options)
    assert proxies.search_learning_rate(key, rows, start=2 * rate, **options) == rate
    assert proxies.search_batch_size(key, rows, start=20, learning_rate=rate, **options) == 20


def test_both_stopping_events():
    rule, steps = jax.jit(_TrendStop(10, 6, 4, 0.01, 0.005, False)), np.arange(100.0)
    falling, valley = np.exp(-steps / 30), 1 + (steps - 40) ** 2 / 1e3

    def stages(training, validation, mean):
        history = {
            "training_error": training,
            "validation_error": validation,
            "mean_error": mean + 0 * steps,
        }
        return [int(rule(history, done, jnp.int32(LEARNING))) for done in range(1, 100)]

    assert set(stages(falling, falling, 0)) == {LEARNING}
    assert 46 <= stages(falling, valley, 0).index(DONE) <= 49  # the smoothing lags by five records
    flat = stages(np.maximum(falling, falling[30]), falling, 1)
    assert 40 < flat.index(NEAR) <= 50
    assert DONE not in flat
