import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st

import rmjax
from rmjax import proxies
from rmjax.core._proxy import KINDS
from rmjax.io._saving import _contents, _digest
from rmjax.proxies._standard import StandardProxy

FIXTURES = sorted((Path(__file__).parents[1] / "saved").glob("v*/*.rmjax"))
LSTM, POLYNOMIAL = (next(p for p in FIXTURES if p.stem == name) for name in ("lstm", "polynomial"))


def module(key, inputs):
    return eqx.nn.MLP(inputs, "scalar", 3, 1, jax.numpy.tanh, key=key)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("saved") / "proxy.rmjax"


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.stem)
def test_every_released_file_opens_and_saves_again_unchanged(fixture, path):
    record, double = (
        json.loads(fixture.with_suffix(".json").read_text()),
        fixture.stem.endswith("64"),
    )
    like = module if fixture.stem == "own-network" else None
    with jax.enable_x64(double):
        proxy = rmjax.load(fixture, like=like)
        values = np.asarray(rmjax.batch_map(proxy, np.array(record["points"])))
        rmjax.save(path, proxy)
        again = rmjax.batch_map(rmjax.load(path, like=like), np.array(record["points"]))
    # Another machine or compiler rounds otherwise, and a kernel sum cancels many digits.
    rounding = (1e-12 if double else 1e-3) * np.abs(record["values"]).max()
    assert values == pytest.approx(record["values"], abs=rounding)
    assert values.tobytes() == np.asarray(again).tobytes()


def test_the_fixtures_cover_every_kind_and_the_kinds_every_proxy():
    text = "".join(_contents(fixture)[0]["description"] for fixture in FIXTURES)
    assert [kind for kind in KINDS if f'"kind":"{kind}"' not in text] == []
    built_in = {
        kind
        for kind in rmjax.Proxy.__subclasses__() + StandardProxy.__subclasses__()
        if kind.__module__.startswith(("rmjax.proxies", "rmjax.annuities"))
    }
    assert built_in - {StandardProxy} <= {kind.record for kind in KINDS.values()}


@given(
    st.integers(0, 2**31),
    st.floats(1e-6, 1e9),
    st.lists(st.text(), min_size=2, max_size=2, unique=True),
)
def test_a_round_trip_is_exact(path, seed, scale, names):
    x = scale * np.random.default_rng(seed).normal(size=(20, 2))
    proxy = proxies.polynomial(degree=2)(
        jax.random.key(0), rmjax.Sample(x, x[:, 0] * np.tanh(x[:, 1]))
    )
    rmjax.save(path, proxy, names=names)
    loaded = rmjax.load(path)
    assert loaded.names == tuple(names)
    assert np.array_equal(rmjax.batch_map(loaded, x), rmjax.batch_map(proxy, x))
    assert loaded.report.loss == proxy.report.loss


@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_a_cut_or_a_changed_byte_is_noticed(path, place, cut):
    content = bytearray(LSTM.read_bytes())
    at = int(place * len(content))
    content[at] ^= 1
    path.write_bytes(content[:at] if cut else content)
    with pytest.raises(ValueError, match=r"proxy\.rmjax " + ("is truncated" if cut else "")):
        rmjax.load(path)


@pytest.mark.parametrize(
    ("source", "old", "new"),
    [
        (LSTM, '"relu"', '"scan"'),
        (LSTM, '"network"', '"os.system"'),
        (POLYNOMIAL, '"degree":2', '"degree":900'),
    ],
)
def test_an_edited_description_is_refused(path, source, old, new):
    metadata, arrays = _contents(source)
    text = metadata["description"].replace(old, new)
    safetensors.numpy.save_file(
        arrays, path, metadata | {"description": text, "sha256": _digest(text, arrays)}
    )
    with pytest.raises(ValueError, match="does not describe a valid proxy"):
        rmjax.load(path)


def test_foreign_and_newer_files(path):
    metadata, arrays = _contents(POLYNOMIAL)
    newer = safetensors.numpy.save(arrays, metadata | {"version": "2"})
    for content, cause in (
        (newer, "version 2.*Upgrade"),
        (safetensors.numpy.save(arrays), "not a proxy"),
        (b"id,loss\n1,2\n" * 9, "not a proxy"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            rmjax.load(path)


def test_code_is_not_saved(key, tmp_path):
    proxy = proxies.idw(distance=lambda x, y: abs(x - y).sum())(key, rmjax.Sample([0, 1], [0, 1]))
    with pytest.raises(TypeError, match="holds no code"):
        rmjax.save(tmp_path / "a", proxy)
    assert not list(tmp_path.iterdir())


def test_float64_keeps_its_digits_while_jax_is_in_float32(path):
    source = POLYNOMIAL.with_stem("polynomial-float64")
    with pytest.warns(UserWarning, match="jax_enable_x64"):
        proxy = rmjax.load(source)
    record = json.loads(source.with_suffix(".json").read_text())
    found = rmjax.tables.predict(proxy, np.array(record["points"]))["value"]
    assert found == pytest.approx(record["values"], rel=1e-12)
