"""No command writes over what it reads, or over a workbook's other sheets."""

import os
from pathlib import Path

import openpyxl
import pytest

import rmjax


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run put --scenarios book.xlsx --output book.xlsx", "would overwrite"),
        ("run put --scenarios a.csv --output folder/../a.csv", "would overwrite"),
        ("run put --scenarios a.csv --output soft.csv", "would overwrite"),
        ("run put --scenarios a.csv --output hard.csv", "would overwrite"),
        ("run put --scenarios a.csv --output book.xlsx", "2 sheets"),
        ("risk a.csv --plot soft.png", "would overwrite"),
        ("fit a.csv --target spot --output b.png --plot ./b.png", "would overwrite"),
        ("fit a.csv --target spot --output book.xlsx", "2 sheets"),
        ("value b.csv --mortality a.csv --output hard.csv", "would overwrite"),
        ("price model.py:option --output model.csv", "would overwrite"),
        ("compare put --method nested,model.py:mine --output model.csv", "would overwrite"),
        ("exposure swap --output book.xlsx", "2 sheets"),
    ],
)
def test_an_output_that_would_lose_data_is_refused(run, line, cause):
    book = openpyxl.Workbook()
    for row in (["spot"], [90], [110]):
        book.active.append(row)
    book.create_sheet("Notes").append(["Do not lose this."])
    book.save("book.xlsx")
    Path("a.csv").write_text("spot\n90\n110\n"), Path("model.py").touch(), Path("folder").mkdir()
    os.link("a.csv", "hard.csv")
    for link, target in ("soft.csv", "a.csv"), ("soft.png", "a.csv"), ("model.csv", "model.py"):
        os.symlink(target, link)
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    code, out, err = run(line)
    assert (code, out) == (1, "")
    assert cause in err
    with pytest.raises(ValueError, match="2 sheets"):
        rmjax.tables.write("book.xlsx", {"value": [1.0]})
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before
