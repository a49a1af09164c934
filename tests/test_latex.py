"""Our LaTeX tables compile with no package loaded, and fit the page."""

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
    assert int(re.search(r"\((\d+) pages?", done.stdout)[1]) >= len(tables)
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
    assert not re.search(r"Overfull .hbox \(\d\d|too large", compile_tables(tmp_path, tables))
    narrow = r"\usepackage{graphicx}\textwidth=8cm\sloppy"
    assert not re.search(r"Overfull .hbox \([1-9]", compile_tables(tmp_path, tables, narrow))


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs pdftotext")
def test_a_large_table_fits_the_page_and_loses_no_figure(tmp_path):
    names = ["long name " * 9, "folder/my_models.py:" + "x" * 70, *map(str, range(60))]
    rows = [["Name", *(f"Heading of column {k}" for k in range(12))]]
    rows += [[x, *(f"-{i}.{k:04}" for k in range(12))] for i, x in enumerate(names)]
    log = compile_tables(tmp_path, [rmjax.format_table(rows, "latex", title="T", notes=["N."])])
    assert not re.search("Overfull|too large", log)
    text = subprocess.check_output(["pdftotext", tmp_path / "all.pdf", "-"], encoding="utf-8")
    found = re.findall(r"\N{MINUS SIGN}(\d+\.\d+)", text)
    assert sorted(found) == sorted(x[1:] for row in rows[1:] for x in row[1:])
