"""The manual's Python and its rmjax commands, page by page and in order."""

import re
import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(
    r"^(<!-- file: (\S+) -->\n)?```(python|sh|csv)\n(.*?)^```", re.MULTILINE | re.DOTALL
)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [
        (file, kind, code)
        for _, file, kind, code in found
        if kind != "sh" or "\nrmjax " in "\n" + code
    ]


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.stem)
def test_the_code_runs(page, run, monkeypatch, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.setattr(sys, "path", [*sys.path])
    names = {"__name__": "page"}
    for file, kind, code in blocks(page):
        if file:
            Path(file).write_text(code)
        if kind == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"^rmjax ([^#\n]*)", code, re.MULTILINE) * (kind == "sh"):
            status, _, errors = run(line)
            assert status == 0, errors


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
