"""A program written against a release keeps working. The records here are never edited."""

import json
from pathlib import Path

import pytest

from tests.released import surface

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")
}
CHANGELOG = (Path(__file__).parents[2] / "CHANGELOG.md").read_text(encoding="utf-8")
# Each of these has its upgrade step in the changelog.
CHANGED = {
    "rmjax.candidates",
    "rmjax.estimate",
    "rmjax.proxies.smooth_network",
    "rmjax.split_budget",
}
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def accepts_the_same_calls(old, new):
    """Public parameters keep their place, kind and default, and new ones are optional."""
    if old is None or new is None:
        return old is None
    old, new = ([p for p in each if not p[0].startswith("_")] for each in (old, new))
    positions = [[p for p in each if p[1] in BY_POSITION] for each in (old, new)]
    added = [p for p in new if p not in old]
    return (
        all(p in new for p in old)
        and positions[1][: len(positions[0])] == positions[0]
        and all(default is not None or kind.startswith("VAR_") for _, kind, default in added)
    )


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_keeps_its_signature(release):
    now = surface.names()
    broken = [
        name
        for name, old in RELEASES[release]["names"].items()
        if name not in now or not accepts_the_same_calls(old, now[name])
    ]
    assert set(broken) <= CHANGED
    upgrading = CHANGELOG.split("### Upgrading")[1].split("\n##")[0]
    assert [
        name
        for name in broken
        if f"`{name.removeprefix('rmjax.')}" not in upgrading.replace("rmjax.", "")
    ] == []


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_command_keeps_its_flags(release):
    then, now = RELEASES[release]["commands"], surface.commands()
    assert {flag: now.get(flag) for flag in then} == then
    released = {flag.split()[0] for flag in then}
    assert [f for f in now.keys() - then if f.split()[0] in released and now[f][0]] == []
    for kind, names in RELEASES[release]["choices"].items():
        assert set(names) <= set(surface.choices()[kind])


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, True),
        (lambda a, b=1, d=3, *, c=2: 0, True),
        (lambda a, d=3, b=1, *, c=2: 0, False),
        (lambda a, b=2, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
        (lambda x, b=1, *, c=2: 0, False),
        (lambda a, b=1: 0, False),
    ],
)
def test_a_changed_signature_is_noticed(new, compatible):
    old = surface.parameters(lambda a, b=1, *, c=2: 0)
    assert accepts_the_same_calls(old, surface.parameters(new)) == compatible
