"""The manual's Python and its rmjax commands, page by page and in order."""

import ast
import re
import shutil
import sys
from pathlib import Path

import pytest

import manual
from paper_figs.__main__ import main as paper_figs

ROOT = manual.ROOT
BLOCK = re.compile(
    r"^(?:<!-- file: (\S+) -->\n)?```(python|sh|csv)\n(.*?)^```"
    r"(?:\n\n<!-- output -->\n```text\n(.*?)^```)?",
    re.MULTILINE | re.DOTALL,
)
NUMBER = re.compile(r"(± |error )?(-?\d+)(?:\.(\d+))?(e-\d+)?")
PAGES = [*sorted(ROOT.glob("*.md")), *manual.PAGES]
GUIDE_WORDS = 20_000  # what a reader can finish in about two hours


def title(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/").removesuffix(".md")


def blocks(page):
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [block for block in found if block[1] != "sh" or "\nrmjax " in "\n" + block[2]]


def assert_same_output(printed, shown):
    """Digits differ between machines: figures must agree to 1%, and their errors to a factor."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split(), printed
    for ours, theirs in zip(NUMBER.finditer(printed), NUMBER.finditer(shown), strict=True):
        got, expected = (float(found[0].removeprefix(found[1] or "")) for found in (ours, theirs))
        last_digit = float(f"1{theirs[4] or ''}") / 10 ** len(theirs[3] or "")
        allowed = (3 if theirs[1] else 0.01) * abs(expected) + last_digit
        assert abs(got - expected) <= allowed, printed


# `test_extending.py` runs every block of the page on extending, and checks the results too.
WITH_CODE = [page for page in PAGES if blocks(page) and title(page) != "composing"]
SLOW = dict.fromkeys(["books", "decisions", "keys", "through-time"], pytest.mark.slow)


@pytest.mark.parametrize(
    "page", [pytest.param(x, id=title(x), marks=SLOW.get(title(x), [])) for x in WITH_CODE]
)
def test_the_code_runs(page, run, monkeypatch, tmp_path, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.setattr(sys, "path", [*sys.path])
    names = {"__name__": "page"}
    for file, kind, code, output in blocks(page):
        if file:
            Path(file).write_text(code)
        if kind == "python":
            exec(compile(code, page.name, "exec"), names)
            printed = capsys.readouterr().out
            if output:
                assert_same_output(printed, output)
        for line in re.findall(r"^rmjax ([^#\n]*)", code, re.MULTILINE) * (kind == "sh"):
            status, _, errors = run(line)
            assert status == 0, errors


@pytest.mark.parametrize("page", PAGES, ids=title)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_guides_are_short_and_the_readme_lists_them():
    guides = list(ROOT.glob("docs/*.md"))
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in guides) <= GUIDE_WORDS
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in guides if f"(docs/{page.name})" not in readme] == []


def test_the_warnings_that_the_manual_quotes_exist():
    texts = " ".join(
        node.value
        for path in ROOT.glob("rmjax/**/*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    page = (ROOT / "docs" / "reference" / "warnings.md").read_text(encoding="utf-8")
    quoted = re.findall(r'^\| "(.*?)" \|', page, re.MULTILINE)
    assert quoted
    assert [quote for quote in quoted if quote not in texts] == []


def test_the_commands_that_make_tables_exist(capsys):
    """Running them takes hours, and `test_paper_figs.py` does so at toy size."""
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    commands = set(re.findall(r"python -m paper_figs ([a-z][^`#\n]*)", text))
    assert commands
    for command in commands:
        paper_figs([*command.split(), "--list"])  # it exits if an argument is unknown
        assert capsys.readouterr().out
