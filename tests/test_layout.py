"""The shape of the code."""

import ast
import re
from pathlib import Path

import rmjax

ROOT = Path(__file__).parents[1]
ALLOWED = {
    "core": "",
    "io": "core",
    "models": "core",
    "payoffs": "core",
    "optimize": "core",
    "problems": "core models payoffs",
    "proxies": "core optimize",
    "estimators": "core proxies",
    "annuities": "core io payoffs proxies",
    "saving": "annuities core io proxies",
    "tables": "core estimators io proxies saving",
    "cli": "annuities core estimators io proxies saving",
}


def imports(path):
    return [
        node
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom)
    ]


def test_imports_point_one_way():
    order = list(ALLOWED)
    assert all(
        order.index(used) < order.index(name) for name in order for used in ALLOWED[name].split()
    )
    for path in ROOT.glob("rmjax/*/*.py"):
        outward = [node for node in imports(path) if node.level == 2]
        used = {(node.module or node.names[0].name).split(".")[0] for node in outward}
        assert used <= set(ALLOWED[path.parent.name].split()), path


def test_each_job_has_one_home():
    homes = {
        "optimizer.update(": "_trainer.py",
        "jax.shard_map(": "_batching.py",
        "def tail_measures(": "_measures.py",
    }
    sources = {path: path.read_text(encoding="utf-8") for path in ROOT.glob("rmjax/**/*.py")}
    for call, home in homes.items():
        assert [path.name for path, text in sources.items() if call in text] == [home]


def test_experiments_use_only_public_names():
    for path in (*ROOT.glob("paper_figs/**/*.py"), *ROOT.glob("benchmarks/*.py")):
        assert not re.search(r"rmjax[\w.]*\._[a-z]", path.read_text(encoding="utf-8")), path


def test_the_reference_lists_every_public_name():
    listed = set(
        re.findall(r"`(\w+)`", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"))
    )
    modules = "annuities drivers models payoffs plots problems proxies tables"
    for module in (rmjax, *(getattr(rmjax, name) for name in modules.split())):
        assert set(module.__all__) <= listed, module.__name__
