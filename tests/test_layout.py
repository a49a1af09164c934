"""The shape of the code."""

import ast
import re
from pathlib import Path

import rmjax

ROOT = Path(__file__).parents[1]
# Each folder may import those that it lists, which stand before it.
ALLOWED = {
    "_internal": "",
    "core": "_internal",
    "sampling": "_internal core",
    "optimize": "_internal",
    "proxies": "_internal core optimize sampling",
    "io": "_internal core proxies",
    "estimators": "_internal core proxies sampling",
    "analysis": "_internal core estimators io proxies sampling",
    "contracts": "_internal core estimators proxies sampling",
    "decisions": "_internal contracts core optimize proxies sampling",
    "tables": "_internal core estimators io proxies sampling",
    "models": "_internal core sampling",
    "payoffs": "_internal core",
    "problems": "_internal contracts core decisions models payoffs sampling",
    "annuities": "_internal core io payoffs proxies sampling",
    "cli": "_internal analysis annuities contracts core estimators io problems proxies tables",
}


def imported_folders(path):
    depth = len(path.relative_to(ROOT / "rmjax").parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            yield (node.module or node.names[0].name).split(".")[0]


def test_imports_point_one_way():
    order = list(ALLOWED)
    for name, allowed in ALLOWED.items():
        assert all(order.index(used) < order.index(name) for used in allowed.split())
    for path in ROOT.glob("rmjax/*/**/*.py"):
        folder = path.relative_to(ROOT / "rmjax").parts[0]
        assert set(imported_folders(path)) <= set(ALLOWED[folder].split()), path


def test_each_job_has_one_home():
    homes = {
        "optimizer.update(": "_trainer.py",
        "jax.shard_map(": "_batching.py",
        "def tail_measures(": "_measures.py",
    }
    sources = {path: path.read_text(encoding="utf-8") for path in ROOT.glob("rmjax/**/*.py")}
    for call, home in homes.items():
        assert [path.name for path, text in sources.items() if call in text] == [home]


def private_names(source):
    """Private attributes of anything, and whatever is taken from rmjax but not exported."""
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
            names = [f"{getattr(node.value, 'id', '')}.{node.attr}"]
        elif isinstance(node, ast.Import):
            names = [alias.name for alias in node.names if alias.name.startswith("rmjax")]
        elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("rmjax"):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for name in names:
            first, second, *_ = *name.split("."), ""
            hidden = first == "rmjax" and second not in (*rmjax.__all__, "__version__", "")
            if hidden or re.search(r"\._(?!_|replace$|asdict$|fields$)\w+(\.\w+)*$", name):
                yield name


def test_experiments_use_only_public_names():
    for line in ("from rmjax.core import x", "from rmjax.proxies import _a", "problem._tilts"):
        assert list(private_names(line))
    for path in (*ROOT.glob("paper_figs/**/*.py"), *ROOT.glob("benchmarks/*.py")):
        assert list(private_names(path.read_text(encoding="utf-8"))) == [], path
