"""What `python -m benchmarks` makes of its measurements."""

import importlib
import json
import shutil
import sys
import types

import pytest

from benchmarks import __main__ as runner
from benchmarks import _limits, _processes, accelerator, waits
from rmjax.cli._app import app


def record(seconds):
    own = {"median": seconds, "spread": [seconds] * 2, "figures": {"error": float("nan")}}
    return own | {"compile": 0, "gigabytes": 0, "threads": 1, "scale": 1}


@pytest.mark.parametrize(
    ("seconds", "ratio"),
    [({"NumPy": 1, "Numba": 3, "rmjax": 2}, 1.5), ({"NumPy": 9, "rmjax": 2}, None)],
)
def test_json_has_the_ratio_to_the_fair_peer_and_the_share_of_the_binding_limit(
    monkeypatch, capsys, seconds, ratio
):
    records = {side: record(time) for side, time in seconds.items()}
    records["rmjax"]["needs"] = {"operations": 10, "bytes": 3}
    monkeypatch.setattr(runner, "run_case", lambda *_: (records, ratio is None))
    monkeypatch.setattr(_limits, "limits", lambda: {"operations": 100, "bytes": 2})
    if ratio is None:  # asking JAX starts a process, and once is enough
        monkeypatch.setattr(runner, "device", lambda: "2 CPU cores")
    monkeypatch.setattr(sys, "argv", ["benchmarks", "gmwb", "--json"])
    with pytest.raises(SystemExit) as ended:
        runner.main()
    ((case, found),) = json.loads(capsys.readouterr().out, parse_constant=pytest.fail).items()
    assert (case, found["ratio"], ended.value.code) == ("gmwb", ratio, ratio is None)
    assert (found["bound_by"], found["share"]) == ("bytes", 0.75)
    assert "CPU cores" in found["device"]


TOY = """
from benchmarks._sides import Work

def side(name, earlier):
    def run(seed):
        with open(__file__ + ".calls", "a") as calls:
            calls.write(f"{name}{seed} ")
        return seed + sum(record["figures"]["error"] for record in earlier.values())

    return Work(run, lambda error: {"error": error}, repeats=2, sample=lambda index: index)

SIDES = {"absent": lambda _: __import__("no_such_peer")}
SIDES |= {"peer": lambda x: side("p", x), "ours": lambda x: side("o", x)}
PEERS, IN_TURN = {"ours": ("peer",)}, True
"""


def test_sides_are_timed_in_turn_on_the_same_samples(tmp_path, monkeypatch, capsys):
    folder = shutil.copytree(runner.FOLDER, tmp_path / "benchmarks")
    (folder / "toy.py").write_text(TOY)
    monkeypatch.setattr(_processes, "ROOT", tmp_path)
    exec(TOY, vars(module := types.ModuleType("toy")))
    records, failed = _processes.run_case("toy", module)
    assert (folder / "toy.py.calls").read_text() == "p0 p1 o0 p0 o0 p1 o1 "
    assert {name: x["figures"]["error"] for name, x in records.items()} == {"peer": 0.5, "ours": 1}
    assert failed
    assert "not installed" in capsys.readouterr().err


@pytest.mark.parametrize("case", runner.CASES)
def test_every_peer_is_a_side(case):
    module = importlib.import_module(f"benchmarks.{case}")
    for ours, peers in getattr(module, "PEERS", {}).items():
        assert {ours, *peers} <= set(module.SIDES)
    assert hasattr(module, "run") != hasattr(module, "SIDES")


def test_a_wrong_answer_on_the_accelerator_fails_and_hides_no_other(monkeypatch):
    checks = {
        "right": lambda key: accelerator.Answer(1.05, 1, 0.1),
        "wrong": lambda key: accelerator.Answer(1.2, 1, 0.1),
        "nan": lambda key: accelerator.Answer(float("nan"), 1, 0.1),
        "broken": lambda key: 1 / 0,
    }
    found = {name: accelerator.measured(check) for name, check in checks.items()}
    slower = {name: found["right"] | {"warm": 30 * found["right"]["warm"]} for name in checks}
    runs = iter([{"platform": "gpu", "checks": found}, {"platform": "cpu", "checks": slower}])
    monkeypatch.setattr(accelerator, "in_process", lambda **_: next(runs))
    with pytest.raises(RuntimeError, match=r"(?s)failed: broken; nan; wrong.*right \| yes.* 30.0 "):
        accelerator.run()


def test_first_calls_have_a_ratio_of_their_own():
    records = {"peer": record(6) | {"compile": 2}, "ours": record(1) | {"compile": 3}}
    assert runner.ratio(records, {"ours": ("peer",)}, first=True) == 2
    assert "| peer | 6 | 6 to 6 | 6.00 | 8 | 2.00 |" in runner.table(records, "ours", {})


def test_a_wait_is_timed_beside_another_checkout():
    figures, table = waits.run("risk: 2,000", beside=waits.ROOT)
    ((title, own),) = figures["seconds"].items()
    ratio = own["first"] / own["other"]["first"]
    assert title == "rmjax risk: 2,000"
    assert f"| rmjax risk | 0 | 2,000 | {own['first']:.2f} ({ratio:.2f}) |" in table


def test_the_waits_cover_every_command():
    names = {command.name or command.callback.__name__ for command in app.registered_commands}
    assert {line.split()[0] for line in waits.COMMANDS} == names - {"list"}
