"""Which lines of a file are the table. Every file has the losses -40, 0, 10 and 90."""

import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rmjax
from rmjax import tables

LOSSES = [-40, 0, 10, 90]
ROWS = "1,-40\n2,0\n3,10\n4,90\n"
CSV = "scenario,loss\n" + ROWS
NAMED = "scenario,loss\nrates up,-40\nbase,0\nfx down,10\ncrash,90\n"
SPACED = "spot loss\n90 -40\n95 0\n105 10\n110 90\n"
SINGLE = "loss\n-40\n0\n10\n90\n"
FRAME = {"scenario": [1, 2, 3, 4], "loss": LOSSES}


def drawn(row, top="", rule="", bottom=""):
    header, *rows = (row.format(*cells) for cells in [FRAME, *zip(*FRAME.values(), strict=True)])
    return "".join(f"{line}\n" for line in [top, header, rule, *rows, bottom] if line)


BOX = "+----------+------+"
# Each text, with the lines that must be reported.
FILES = {
    "summary rows": (CSV + "Mean,15\nStdDev,54.5\n", [6, 7]),
    "summaries first": ("scenario,loss\nMean,15\nStdDev,54.5\n" + ROWS + "Total,60\n", [2, 3, 8]),
    "a total above names": (NAMED.replace("loss\n", "loss\nTotal,60\n"), [2]),
    "a total": (CSV + "Total,60\n", [6]),
    "a total without a label": (CSV + ",60\n", [6]),
    "risk figures": (CSV + "\nVaR 99.5%,90\n95th percentile,78\nSemi-deviation,20\n", [7, 8, 9]),
    "describe": (CSV + "count,4\nmean,15\nstd,54.5\nmin,-40\n25%,-10\nmax,90\n", range(6, 12)),
    "in German": (CSV.replace(",", ";") + "Mittelwert;15,0\nStandardabweichung;54,5\n", [6, 7]),
    "an unknown word for the total": (CSV + "Yhteensä,60\n", [6]),
    "in Japanese": (CSV + "平均,15\n合計,60\n", [6, 7]),
    "in unknown words": (CSV + "Keskiarvo,15\nKeskihajonta,54.47\n", [6, 7]),
    "an actuary's words": (CSV + "Expected loss,15\nWorst case,90\n", [6, 7]),
    "SQL's rollup": (CSV + "NULL,60\n", [6]),
    "under names": (NAMED + "Average,15.0\nStd. dev.,54.5\nMax,90\n", [6, 7, 8]),
    "extremes under names": (NAMED + "Min,-40\nMax,90\nMean,15\n", [6, 7, 8]),
    "an index, units and a sum": (f",loss\n,EUR\n{ROWS},60\n", [2, 7]),
    "a total under names": (NAMED + "Total (EUR),60\n", [6]),
    "under spaces": (SPACED + "Mean 15\nStd Dev 54.5\n", [6, 7]),
    "under one column": (SINGLE + "Mean: 15\n", [6]),
    "psql": (drawn(" {:>8} | {:>4}", "", "----------+------", "(4 rows)"), [2, 7]),
    "psql, unaligned": (drawn("{}|{}", bottom="(4 rows)"), [6]),
    "psql, one column": (" loss\n------\n  -40\n    0\n   10\n   90\n(4 rows)\n\n", [2, 7]),
    "sqlcmd": (drawn("{:>11} {:>6}", "", "-" * 11 + " ------", "\n(4 rows affected)"), [2, 8]),
    "sqlcmd with commas": (drawn("{},{}", "", "--------,----", "\n(4 rows affected)"), [2, 8]),
    "MySQL": (drawn("| {:>8} | {:>4} |", BOX, BOX, f"{BOX}\n4 rows in set (0.00 sec)"), [3, 8, 9]),
    "SQLite": (drawn("│ {:8} │ {:4} │", "┌────┬──┐", "├────┼──┤", "└────┴──┘"), [3, 8]),
    "DuckDB": (
        drawn(
            "│ {:8} │ {:4} │",
            "┌────┬──┐",
            "│ int32 │ int32 │\n├────┼──┤",
            "├────┴──┤\n│ 4 rows │\n└───┘",
        ),
        [3, 4, 9, 10, 11],
    ),
    "a tibble": ("  loss\n  <dbl>\n1 -40\n2 0\n3 10\n4 90\n", [2]),
    "Markdown": (drawn("| {} | {} |", "# Losses\n", "|---|--:|"), [4]),
    "Markdown without a frame": (drawn("{} | {}", "", "--- | ---"), [2]),
    "polars": (str(pl.DataFrame(FRAME)), [4, 5, 6, 11]),
    "pandas": (pd.DataFrame(FRAME).to_string(index=False, show_dimensions=True), [7]),
    "units and a note": (f"scenario,loss\n,EUR\n{ROWS}\nSource: internal model\n", [2, 8]),
    "units in brackets": (f"scenario,loss\n[-],[kEUR]\n{ROWS}", [2]),
    "units with a factor": (f"scenario,loss\nno.,in 1000 EUR\n{ROWS}", [2]),
    "units of one column": (SINGLE.replace("\n", "\nEUR m\n", 1), [2]),
    "units between spaces": (SPACED.replace("\n", "\nUSD USD\n", 1), [2]),
    "notes with commas": (CSV + "Source: risk, run 7\nFigures are before tax.,\n", [6, 7]),
    "many notes": (NAMED + "\n" + "All figures are provisional\n" * 6, range(7, 13)),
    "joined batches": ("scenario,loss\n1,-40\n2,0\nscenario,loss\n3,10\n4,90\n", [4]),
    "with byte-order marks": ("\ufeffid,loss\n1,-40\n2,0\n3,10\n\ufeffid,loss\n4,90\n", [5]),
    "each with all its lines": (
        "Batch 1\nid,loss\n,EUR\n1,-40\n2,0\nTotal,-40\n"
        "Batch 2\nid,loss\n,EUR\n3,10\n4,90\nTotal,100\n",
        [3, 6, 7, 8, 9, 12],
    ),
    "batches of one column": ("loss\n-40\n0\nloss\n10\n90\n", [4]),
    "batches from savetxt": ("# spot loss\n9 -40\n8 0\n# spot loss\n7 10\n6 90\n", [4]),
    "a comment at the end": (f"% {SPACED}% finished\n", [6]),
    "a comment as wide as a row": (CSV + "# done, at last\n", [6]),
    "an SQL comment": (CSV + "-- finished\n", [6]),
    "a comment with a figure": (SPACED + "%finished 2\n", [6]),
    "settings and percentiles": (CSV + "P95,78\nP99.5,89\n\nSeed,42\n", [6, 7, 9]),
    "sqlcmd, trimmed": (drawn("{} {}", "", "-------- ----", "\n(4 rows affected)"), [2, 8]),
    "a fence": (f"```csv\n{CSV}```\n", [7]),
    "END": (SPACED + "END\n", [6]),
    "the mark of DOS": (CSV + "\x1a", []),
    "the same, attached": (CSV[:-1] + "\x1a", []),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("extent") / "table.txt"


def losses_in(path, text=None, **options):
    """The losses, and the warnings as one text."""
    if text is not None:
        path.write_bytes(text.encode())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        losses = tables.read(path, **options).numbers("loss")[:, 0].tolist()
    return losses, "\n".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("form", FILES)
def test_other_lines_are_passed_over_and_named(path, form):
    text, lines = FILES[form]
    for ending, expect in (("\n", ()), ("\r\n", ["loss"])):
        losses, said = losses_in(path, text.replace("\n", ending), expect=expect)
        assert losses == LOSSES
        assert re.findall(r"line (\d+)", said) == list(map(str, lines))


@pytest.mark.parametrize(
    ("text", "line"),
    [
        *((CSV + last, 6) for last in ("5", "5,", "5,abc", "5 17", "5,1,2", "NaN,NaN", "five")),
        *((CSV + last, 6) for last in ("5 did not converge", "Error: no result", ",lost row")),
        *((NAMED + last, 6) for last in ("equity down", "equity down,", "Max", "Note A,")),
        *((SINGLE + last, 6) for last in ("oops", "not converged", "-", "N/A")),
        *((SPACED + last, 6) for last in ("115", "115 ****", "115 1 2", "S5 1 2")),
        *((CSV + last, 6) for last in ("Segmentation fault", "(4 rows)\n5", "5,-")),
        (CSV + "\n5", 7),
        (NAMED.replace("-40", "NaN"), 2),
        (SINGLE.replace("-40", "about -40"), 2),
        (NAMED + "\nc,n/a", 7),
        (SINGLE + "\nN/A", 7),
        (CSV + "5\nSource: model", 6),
        (CSV + "Source: model\n5,17", 6),
        (CSV + "---,---\n5,17", 6),
        (CSV + "loss,scenario\n17,5", 6),
        (CSV + "scenario,profit\n5,17", 6),
        *((f"scenario,loss\n{first}\n{ROWS}", 2) for first in ("0,EUR", ",n/a", "-,-")),
        (drawn("| {:>8} | {:>4} |", BOX, BOX, f"|        5 |\n{BOX}"), 8),
        (drawn("{:>8} {:>4}", "", "-------- ----", "       5\n(5 rows)"), 7),
    ],
)
def test_what_may_be_a_damaged_row_is_an_error(path, text, line):
    for expect in ((), ["loss"]):
        with pytest.raises(rmjax.TableError, match=rf"line {line}\b"):
            losses_in(path, text + "\n", expect=expect)


@pytest.mark.parametrize(
    "text",
    [
        "name,loss\nAda,-40\nBo,0\nCy,10\nMax,90\n",
        "id,loss\nMean,-40\n1,0\n2,10\n3,90\n",
        "name,loss\nMax,-40\nBo,0\nCy,10\nAda,90\n",
        "country,loss\nDE,-40\nFR,0\nIT,10\nES,90\n",
        "id,loss\nA1,-40\nA2,0\nA3,10\nN4,90\n",
        "id,loss\n1,-40\n2,0\n3,10\nMean reversion,90\n",
        "id,kind,loss\n1,mean,-40\n2,max,0\n3,mean,10\n4,max,90\n",
        "id,loss\n1,-40\n2,0\nup,10\ndown,90\n",
        "kind,loss\nswap,-40\nTotal return,0\nswap,10\nTotal return,90\n",
        "id,loss\nfund 1,-40\nfund 2,0\nfund 3,10\nUnit linked,90\n",
        "id,loss\nQ4 2026,-40\nMin,0\nBase,10\nRates up,90\n",
        "id,loss\n#1,-40\n#2,0\n#3,10\n#4,90\n",
        "shock,loss\n5%,-40\n10%,0\n25%,10\n50%,90\n",
    ],
)
def test_data_that_resemble_a_summary_are_kept(path, text):
    options = {}
    if lines := re.findall(r"^(Mean|Mean reversion|Unit linked),", text, re.MULTILINE):
        options["keep"] = text[: text.index(lines[0])].count("\n") + 1
        with pytest.raises(
            rmjax.TableError, match=f"looks like a summary.*--keep {options['keep']}"
        ):
            losses_in(path, text)
    losses, said = losses_in(path, text, **options)
    assert losses == LOSSES
    assert "passed over" not in said


@settings(max_examples=60)
@given(
    batches=st.lists(
        st.lists(st.integers(-999, 999), min_size=2, max_size=70), min_size=1, max_size=3
    ),
    separator=st.sampled_from(",;\t|"),
    opening=st.lists(st.sampled_from([["---", "---"], ["", "EUR"]]), unique_by=str),
    closing=st.lists(
        st.sampled_from([[], ["Mean", "1"], ["(2 rows)"], ["Note: a test"], ["# end"], ["====="]]),
        max_size=4,
    ),
)
def test_any_batches_with_any_trimmings(path, batches, separator, opening, closing):
    rows = []
    for batch in batches:
        data = [[f"S{k}", str(x)] for k, x in enumerate(batch)]
        rows += [["id", "loss"], *opening, *data, *closing]
    text = "".join(separator.join(cells) + "\n" for cells in rows)
    assert losses_in(path, text)[0] == [x for batch in batches for x in batch]


@pytest.mark.parametrize(
    "cells",
    [
        [" $(40.00)", " $-   ", " $10.00 ", " $90.00 "],
        ["-£ 40.00 ", " £ -   ", " £ 10.00 ", " £ 90.00 "],
        ["-  40,00 € ", " -   € ", " 10,00 € ", " 90,00 € "],
        ["-R$ 40,00", "R$ -", "R$ 10,00", "R$ 90,00"],
        ["CHF -40.00", "CHF -", "CHF 10.00", "CHF 90.00"],
        ["-40,00 zł", "- zł", "10,00 zł", "90,00 zł"],
        ["(40.00)", "\N{EN DASH}", "10.00", "90.00"],
        ["-R40,00", "R -", "R10,00", "R90,00"],
        ["-40円", "0円", "10円", "90円"],
        ["\u200e-40.00 ₪", "\u200f0.00 ₪", "\u200f10.00 ₪", "\u200f90.00 ₪"],
        ["Fr. -40.-", "Fr. 0.-", "Fr. 10.\N{EN DASH}", "Fr. 90.--"],
    ],
)
def test_accounting_formats(path, cells):
    text = "scenario,loss\n" + "".join(f'{k},"{cell}"\n' for k, cell in enumerate(cells))
    if is_lone := len(cells[1]) == 1:
        with pytest.raises(rmjax.TableError, match=r"line 3.*--dash-is-zero"):
            losses_in(path, text)
    assert losses_in(path, text, dash_is_zero=is_lone) == (LOSSES, "")
    assert losses_in(path, "\n".join(["loss", *cells]), dash_is_zero=is_lone)[0] == LOSSES


def test_a_dash_for_the_cents_is_no_minus(path):
    assert losses_in(path, "id;loss\n1;1.234,-\n2;40,-\n3;7,50-\n")[0] == [1234, 40, -7.5]


@pytest.mark.parametrize("label", ["Subtotal", "Rates total"])
def test_subtotals_are_not_taken_for_scenarios(path, label):
    text = f"id,loss\n1,-40\n2,5\n{label},-35\n3,10\n4,90\n{label},100\nGrand Total,65\n"
    with pytest.raises(rmjax.TableError, match=r"line 4.*row of totals"):
        losses_in(path, text)


@pytest.mark.parametrize(
    "last",
    [
        "(400 rows)",
        "only showing top 4 rows",
        "# 96 more rows",
        "(5 rows)",
        "Rows: 1,000",
        "count,40",
    ],
)
def test_a_table_that_was_cut_short(path, last):
    with pytest.raises(rmjax.TableError, match=r"line 6: .* cut short.*--skip 6"):
        losses_in(path, CSV + last)
    assert losses_in(path, skip=6) == (LOSSES, "")
    assert "cut short" not in losses_in(path, CSV + "(4 rows)")[1]


@pytest.mark.parametrize("rows", ["1,EUR 5\n2,USD 6\n", "1,$5\n2,€6\n", "1,5\n2,6 EUR\n"])
def test_currencies_are_not_added_up(path, rows):
    with pytest.raises(rmjax.TableError, match=r"line 3, .* another currency"):
        losses_in(path, "id,loss\n" + rows)


def test_the_command_says_what_it_passed_over(run, path):
    path.write_text(FILES["summary rows"][0])
    code, out, err = run(f"risk {path} --level 0.5")
    assert code == 0
    assert re.search(r"Expected shortfall 50% +50\.0", out)
    assert "line 6 (a summary: 'Mean 15')" in err


@pytest.mark.parametrize("name", ["% share", "%share", "# of claims", "!flag"])
def test_a_name_that_starts_like_a_comment(path, name):
    path.write_text(f"{name},loss\n{ROWS}")
    for expect in ((), ["loss"], [name]):
        assert tables.read(path, expect=expect).names == (name, "loss")


def test_a_first_row_in_quotation_marks_is_not_lost(path):
    path.write_text('"1,234.5"\n12.5\n7.5\n')
    assert tables.read(path).numbers("x1")[:, 0].tolist() == [1234.5, 12.5, 7.5]


def test_a_header_that_is_a_comment_still_gives_its_names(path):
    path.write_text(f"% spot,loss\n{ROWS}")
    assert tables.read(path, expect=["spot"]).numbers("spot")[:, 0].tolist() == [1, 2, 3, 4]
    path.write_text(f"% spot,d_spot\n{ROWS}")
    assert tables.read(path).names == ("spot", "d_spot")


@pytest.mark.parametrize("strict", [False, True])
def test_a_workbook_whose_table_starts_far_down(tmp_path, strict):
    book = openpyxl.Workbook()
    rows = [FRAME, [None, "EUR"], *zip(*FRAME.values(), strict=True), ["Mean", 15], ["Source: us"]]
    for line, row in enumerate(rows, 300):
        for place, value in enumerate(row, 3):
            book.active.cell(line, place, value)
    book.save(tmp_path / "a.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "a.xlsx") as old,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new,
    ):
        usual = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006"
        for part in old.namelist():
            content = re.sub(usual, rb"purl.oclc.org/ooxml/\1", old.read(part))
            new.writestr(part, content.replace(b"<workbook ", b'<workbook conformance="strict" '))
    losses, said = losses_in(tmp_path / ("b.xlsx" if strict else "a.xlsx"))
    assert losses == LOSSES
    assert re.findall(r"row (\d+)", said) == ["301", "306", "307"]


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("indexed", [False, True])
def test_summaries_in_a_parquet_file(tmp_path, first, indexed):
    frame = pd.DataFrame({"loss": LOSSES}, index=list("1234"))
    parts = [frame, frame.agg(["mean", "std"])]
    both = pd.concat(parts[::-1] if first else parts)
    (both if indexed else both.reset_index()).to_parquet(tmp_path / "a.parquet")
    losses, said = losses_in(tmp_path / "a.parquet")
    assert losses == LOSSES
    assert re.findall(r"row (\d+)", said) == (["1", "2"] if first else ["5", "6"])


def test_summaries_in_memory_and_in_arrays(tmp_path):
    labelled = {"scenario": [*"1234", "Mean"], "loss": [*LOSSES, 15]}
    np.savez(tmp_path / "a.npz", **labelled)
    pivot = pd.DataFrame(FRAME).pivot_table("loss", "scenario", margins=True)
    totalled = pd.DataFrame({"loss": [*LOSSES, 60]}, index=[0, 1, 2, 3, "Total"])
    for source in (labelled, pl.DataFrame(labelled), tmp_path / "a.npz", pivot, totalled):
        losses, said = losses_in(source)
        assert (losses, said.count("a summary")) == (LOSSES, 1)
    tables.write(tmp_path / "a.csv", labelled, {"value": range(5)})
    assert (tmp_path / "a.csv").read_text().endswith("Mean,15,4\n")


def test_a_structured_array_of_many_fields(tmp_path):
    array = np.zeros(4, [("loss", float), *((f"risk_factor_{k}", float) for k in range(499))])
    array["loss"] = LOSSES
    np.save(tmp_path / "a.npy", array)
    np.savez(tmp_path / "a.npz", array)
    for name in ("a.npy", "a.npz"):
        assert losses_in(tmp_path / name) == (LOSSES, "")
