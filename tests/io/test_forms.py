"""Files as other programs save them."""

import bz2
import datetime
import gzip
import lzma
import warnings
import zipfile
from unittest import mock

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

import rmjax
from rmjax import tables
from rmjax.io import _limits
from rmjax.io.formats import _delimited

LOSSES = [18, 4, 5, 7]
PREAMBLE = "".join(f"# setting {k} = on\n" for k in range(300))
FORMS = {
    "R's row names": "loss\n1 18\n2 4\n3 5\n4 7\n",
    "quoted": '"spot" "loss"\n"1" 82 18\n"2" 96 4\n"3" 95 5\n"4" 93 7\n',
    "between tabs": "spot\tloss\n1\t82\t18\n2\t96\t4\n3\t95\t5\n4\t93\t7\n",
    "write.csv": '"","loss"\n"1",18\n"2",4\n"3",5\n"4",7\n',
    "savetxt": "# spot loss\n8.2e+01 1.8e+01\n9.6e+01 4.0e+00\n9.5e+01 5.0e+00\n9.3e+01 7.0e+00\n",
    "savetxt with commas": "# spot,loss\n82,18\n96,4\n95,5\n93,7\n",
    "preamble": PREAMBLE + "#Id,Sample,loss\nA,1,18\nA,2,4\nA,3,5\nA,4,7\n",
    "plain preamble": PREAMBLE.replace("# ", "") + "id,loss\n1,18\n2,4\n3,5\n4,7\n",
    "notes": "# Exported: today\n# Source: engine\nid,loss\n1,18\n2,4\n3,5\n4,7\n",
    "Fortran": "scenario,loss\n1,0.18D+02\n2,0.40d1\n3,0.50Q+01\n4,70.0D-01\n",
    "Fortran in columns": "  n      loss\n  1  0.18D+02\n  2  0.40D+01\n  3  0.50D+01\n  4  7.D0\n",
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("forms") / "table.txt"


@pytest.mark.parametrize("expect", [(), ("loss",)])
@pytest.mark.parametrize("form", FORMS)
def test_text_from_other_programs(path, form, expect):
    for pack in (bytes, gzip.compress, bz2.compress, lzma.compress):
        path.write_bytes(pack(FORMS[form].encode()))
        assert tables.read(path, expect=expect).numbers("loss")[:, 0].tolist() == LOSSES


def test_row_names_that_could_be_thousands_are_named(path):
    path.write_text("loss\n1 180.5\n2 400.25\n3 500.75\n4 700.5\n")
    with pytest.warns(UserWarning, match="row name"):
        risk = tables.risk(path, level=0.5)
    assert (risk.mean, risk.value_at_risk, risk.expected_shortfall) == (445.5, 400.25, 600.625)


def test_an_archive_of_several_tables_needs_a_choice(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("runs/a.csv", "loss\n1\n2\n")
        archive.writestr("runs/b.csv", "loss\n3\n4\n")
    assert tables.read(path, sheet="b").numbers("loss")[:, 0].tolist() == [3, 4]
    with pytest.raises(rmjax.TableError, match=r"--sheet.*a\.csv"):
        tables.read(path)


def test_limits_apply_to_the_decoded_size(path, monkeypatch):
    monkeypatch.setattr(_limits, "MAX_BYTES", 1_000_000)
    path.write_bytes(gzip.compress(b"loss\n" + b"1.5\n" * 300_000))
    with pytest.raises(rmjax.TableError, match="limit"):
        tables.read(path)
    for cells in (["a" * 5_000] * 1_000, np.zeros(500_000)):
        pyarrow.parquet.write_table(pa.table({"cells": cells}), path)
        assert path.stat().st_size < 50_000
        with pytest.raises(rmjax.TableError, match="limit"):
            tables.read(path)


def test_formulas_that_were_never_calculated(tmp_path):
    for name, stored in (("zeros.xlsx", 0), ("values.xlsx", 6)):
        with xlsxwriter.Workbook(tmp_path / name) as book:
            page = book.add_worksheet()
            page.write_row(0, 0, ["x", "loss"])
            page.write(1, 0, 3)
            page.write_formula(1, 1, "=2*A2", None, stored)
    with pytest.raises(rmjax.TableError, match="cell B2: a formula was never calculated"):
        tables.read(tmp_path / "zeros.xlsx")
    assert tables.read(tmp_path / "values.xlsx").numbers("loss").item() == 6


def test_dates_booleans_and_an_index_are_written_as_they_came(tmp_path):
    frame = pd.DataFrame(
        {"day": pd.to_datetime(["2027-03-31", "2027-06-30"]), "hedged": [True, False]},
        index=pd.Index(["a", "b"], name="book"),
    )
    frame.to_parquet(tmp_path / "in.parquet")
    for suffix in ("parquet", "xlsx", "csv"):
        tables.write(tmp_path / f"out.{suffix}", tmp_path / "in.parquet", {"value": [0.5, 1.5]})
        again = tables.read(tmp_path / f"out.{suffix}")
        assert again.numbers("hedged")[:, 0].tolist() == [1, 0]
        assert again.text("day").tolist() == ["2027-03-31", "2027-06-30"]
    written = pd.read_parquet(tmp_path / "out.parquet")
    pd.testing.assert_frame_equal(written, frame.assign(value=[0.5, 1.5]))
    rows = list(openpyxl.load_workbook(tmp_path / "out.xlsx").active.values)
    assert rows[1] == ("a", datetime.datetime(2027, 3, 31), True, 0.5)


def test_odd_text(tmp_path, path):
    tables.write(tmp_path / "a.xlsx", {"note": ["a\ufffeb"], "n": [1]})
    assert tables.read(tmp_path / "a.xlsx").text("note").item() == "a\ufffeb"
    path.write_text("n,note\n1,short\n2," + "x" * 140_000 + "\n")
    with pytest.raises(rmjax.TableError, match=r"line 3, column note.*131,072"):
        tables.read(path)


CELLS = st.sampled_from(["1", "-2.5", "3e4", "7", "", " 6 ", "a", "é", '"b"', '"c,d"', "#", "'=1"])


@settings(max_examples=200)
@given(
    rows=st.lists(st.lists(CELLS, min_size=3, max_size=3) | st.just([]), min_size=1, max_size=6),
    separator=st.sampled_from(",;\t "),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "cp1252"]),
)
def test_arrow_and_the_careful_reader_agree(path, rows, separator, ending, encoding):
    lines = map(separator.join, [["a", "b", "c"], ["1", "2", "3"], *rows])
    path.write_bytes(ending.join(lines).encode(encoding))

    def outcome():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                table = tables.read(path)
            except rmjax.TableError as error:
                return str(error)
        cells = {name: table.text(name).tolist() for name in table.names}
        return cells, table._lines.tolist(), [str(warning.message) for warning in caught]

    quick = outcome()
    with mock.patch.object(_delimited, "read_clean", return_value=None):
        assert outcome() == quick


def test_a_clean_file_is_left_to_arrow(path):
    path.write_text('"id",loss\n"a",1.5\n"b",2.5\n')
    with mock.patch("rmjax.io.formats._layout._collect", side_effect=AssertionError):
        assert tables.read(path).numbers("loss")[:, 0].tolist() == [1.5, 2.5]
