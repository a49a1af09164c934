"""Our LaTeX tables compile with no package loaded, and with graphicx they fit the page."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

import rmjax

pytestmark = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
NAMES = [
    "net_loss",
    "99.5%",
    "P&L",
    "[1] first",
    "* starred",
    "#3 in $ or €",
    r"{a}\b ~c ^d",
    'x<y>z|"w"',
    "--flag",
    "Filipović, Wüthrich",
    "\N{GREEK SMALL LETTER SIGMA} ≤ Δλ ± 1",
    "two\nlines\x07",
]


def compile_tables(folder, tables, preamble=""):
    body = "\n\\clearpage\n".join(tables)
    document = (
        f"\\documentclass{{article}}{preamble}\\begin{{document}}\n{body}\n\\end{{document}}\n"
    )
    (folder / "all.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1_000:]
    assert f"({len(tables)} pages" in done.stdout
    return done.stdout


def test_any_names(tmp_path):
    rows = [["Name", "Error_%"], *([name, "**1.5 ± 0.1**"] for name in NAMES)]
    formatted = rmjax.format_table(rows, "latex", title=NAMES[0], notes=NAMES[1:])
    rmjax.tables.write(tmp_path / "data.tex", {"P&L_%": NAMES, "[x]": range(len(NAMES))})
    compile_tables(tmp_path, [formatted, (tmp_path / "data.tex").read_text(encoding="utf-8")])


def test_the_tables_of_the_papers(tmp_path):
    """The manual has them as Markdown, with the same cells, title and notes."""
    pages = sorted((Path(__file__).parents[1] / "docs").glob("*/*.md"))
    manual, tables = "".join(page.read_text(encoding="utf-8") for page in pages), []
    for block in re.findall(r"-->\n(\*\*.*?)<!-- end -->", manual, re.DOTALL):
        lines = block.splitlines()
        rows = [line[2:-2].split(" | ") for line in lines if line.startswith("| ")]
        notes = [line.strip("*") for line in lines if line and not line.startswith("|")]
        if len({len(row) for row in rows}) == 1:
            tables.append(rmjax.format_table(rows, "latex", title=notes[0], notes=notes[1:]))
    assert "Overfull" in compile_tables(tmp_path, tables)
    log = compile_tables(tmp_path, tables, r"\usepackage{graphicx}\sloppy")
    assert not re.search(r"Overfull .hbox \([1-9]", log)
