"""What `python -m benchmarks` makes of its measurements."""

import importlib
import json
import sys

import pytest

from benchmarks import __main__ as runner
from benchmarks import first_answer


def record(seconds):
    own = {"median": seconds, "spread": [seconds] * 2, "figures": {"error": float("nan")}}
    return own | {"compile": 0, "gigabytes": 0, "threads": 1, "scale": 1}


@pytest.mark.parametrize(
    ("seconds", "ratio"),
    [({"NumPy": 9, "Numba": 3, "rmjax": 2}, 1.5), ({"NumPy": 9, "rmjax": 2}, None)],
)
def test_json_has_the_ratio_to_the_fastest_peer_only_if_all_ran(
    monkeypatch, capsys, seconds, ratio
):
    records = {side: record(time) for side, time in seconds.items()}
    monkeypatch.setattr(runner, "run_case", lambda *_: (records, ratio is None))
    monkeypatch.setattr(sys, "argv", ["benchmarks", "gmwb", "--json"])
    with pytest.raises(SystemExit) as ended:
        runner.main()
    ((case, found),) = json.loads(capsys.readouterr().out, parse_constant=pytest.fail).items()
    assert (case, found["ratio"], ended.value.code) == ("gmwb", ratio, ratio is None)
    assert "CPU cores" in found["device"]


@pytest.mark.parametrize("case", runner.CASES)
def test_every_peer_is_a_side(case):
    module = importlib.import_module(f"benchmarks.{case}")
    for ours, peers in getattr(module, "PEERS", {}).items():
        assert {ours, *peers} <= set(module.SIDES)
    assert hasattr(module, "run") != hasattr(module, "SIDES")


def test_first_answers_are_shares_of_the_releases():
    def versions(today, release):
        times = {"today": today, first_answer.RELEASE: release}
        return {k: {"first answer": {"seconds": x, "compilations": 1}} for k, x in times.items()}

    figures, table = first_answer.compared({"a": versions(2, 10), "b": versions(3, 6)})
    assert figures["ratio"] == 2
    assert "| a | first answer | 2.00 | 10.00 | 0.20 |" in table
