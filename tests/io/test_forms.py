"""Files as other programs save them."""

import bz2
import csv
import datetime
import functools
import gzip
import io
import lzma
import subprocess
import sys
import tarfile
import zipfile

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
from rmjax.io import _formats

LOSSES = [18, 4, 5, 7]
PREAMBLE = "".join(f"# setting {k} = on\n" for k in range(300))
FORMS = {
    "R's row names": "loss\n1 18\n2 4\n3 5\n4 7\n",
    "quoted": '"spot" "loss"\n"1" 82 18\n"2" 96 4\n"3" 95 5\n"4" 93 7\n',
    "between tabs": "spot\tloss\n1\t82\t18\n2\t96\t4\n3\t95\t5\n4\t93\t7\n",
    "write.table": '"loss"\n"1",18\n"2",4\n"3",5\n"4",7\n',
    "write.csv": '"","loss"\n"1",18\n"2",4\n"3",5\n"4",7\n',
    "savetxt": "# spot loss\n8.2e+01 1.8e+01\n9.6e+01 4.0e+00\n9.5e+01 5.0e+00\n9.3e+01 7.0e+00\n",
    "savetxt with commas": "# spot,loss\n82,18\n96,4\n95,5\n93,7\n",
    "preamble": PREAMBLE + "#Id,Sample,loss\nA,1,18\nA,2,4\nA,3,5\nA,4,7\n",
    "titles": "Risk report, Q4\nRun 7\n\nid;loss\n1;18\n2;4\n3;5\n4;7\n",
    "spaces before quotes": 'id, loss\n"a", 18\n"b", 4\nc, "5"\nd, 7, \n',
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


def tarred(content):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as archive:
        for name in ("README.md", "runs/a.csv"):
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


def test_packed_files_are_known_by_their_content(path):
    codecs = (functools.partial(pa.compress, codec=x, asbytes=True) for x in ("zstd", "lz4"))
    for pack in (gzip.compress, bz2.compress, lzma.compress, tarred, *codecs):
        path.write_bytes(packed := pack(FORMS["notes"].encode()))
        assert tables.read(path).numbers("loss")[:, 0].tolist() == LOSSES
        path.write_bytes(packed[:-12])
        with pytest.raises(rmjax.TableError, match="damaged"):
            tables.read(path)


def test_an_open_document_sheet(path):
    rows = ['<table:table-cell office:value-type="string" office:string-value="loss"/>']
    rows += [f'<table:table-cell office:value-type="float" office:value="{x}"/>' for x in LOSSES]
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="a">{table}</table:table>')
    assert tables.read(path).numbers("loss")[:, 0].tolist() == LOSSES


def test_row_names_that_could_be_thousands_need_the_separator(path):
    path.write_text("loss\n1 180.5\n2 400.25\n3 500.75\n4 700.5\n")
    with pytest.raises(rmjax.TableError, match="one number or several cells"):
        tables.read(path)
    risk = tables.risk(path, level=0.5, delimiter="space")
    assert (risk.mean, risk.value_at_risk, risk.expected_shortfall) == (445.5, 400.25, 600.625)


def test_an_archive_of_several_tables_needs_a_choice(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("runs/a.csv", "loss\n1\n2\n")
        archive.writestr("runs/b.csv", "loss\n3\n4\n")
    assert tables.read(path, sheet="b").numbers("loss")[:, 0].tolist() == [3, 4]
    with pytest.raises(rmjax.TableError, match=r"--sheet.*a\.csv"):
        tables.read(path)


def test_limits_apply_to_the_decoded_size(path, monkeypatch):
    monkeypatch.setattr(_formats, "MAX_BYTES", 1_000_000)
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
    with pytest.raises(rmjax.TableError, match=r"line 3.*too long.*131072"):
        tables.read(path)


CELLS = st.sampled_from(["-2.5", "", " 6 ", "a", "é", "c,d", "e; f", 'g"h', "two\nlines"])


@settings(max_examples=200)
@given(
    rows=st.lists(st.tuples(CELLS, CELLS) | st.none(), min_size=1, max_size=6),
    separator=st.sampled_from(",;\t"),
    ending=st.sampled_from(["\n", "\r\n"]),
)
def test_cells_and_their_lines_are_those_that_were_written(path, rows, separator, ending):
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=separator, lineterminator=ending)
        writer.writerows([["n", "a", "b"], *([7, *x] if x else [] for x in rows), [7, "last", ""]])
    table, written = tables.read(path), [*filter(None, rows), ("last", "")]
    for name, cells in zip("ab", zip(*written, strict=True), strict=True):
        assert table.text(name).tolist() == [cell.strip() for cell in cells]
    last = path.read_bytes().count(b"\n")
    with pytest.raises(rmjax.TableError, match=f"line {last}, column a: 'last'"):
        table.numbers("a")


def test_a_stray_quotation_mark_swallows_no_rows(path):
    for rows in (2, 2_000):
        path.write_text("loss,note\n" + "1,a\n" * rows + '2,"b\n3,c\n4,d\n')
        with pytest.raises(rmjax.TableError, match=f"line {rows + 2}: a quotation mark"):
            tables.read(path)


def test_a_plain_file_is_read_and_written_without_importing_pandas(path):
    path.write_text("id,loss\nrates up,1.5\nbase,2.5\n")
    script = """
import sys
from rmjax import tables
table = tables.read(sys.argv[1])
tables.write(sys.argv[1] + ".csv", table, {"value": table.numbers("loss")[:, 0]})
assert "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script, path], check=True)
