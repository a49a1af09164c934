import csv
import io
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
from rmjax.io import _formats, _writing

IDS, AMOUNTS = ["007", "=1+1", "Zoë, Jr"], [1234567.5, -0.25, 12.0]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


def read(folder, content, **options):
    path = folder / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return tables.read(path, **options)


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@settings(max_examples=150)
@given(
    cents=st.lists(st.integers(-(10**11), 10**11), min_size=3, max_size=3),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    delimiter=st.sampled_from(",;\t|"),
    marks=st.sampled_from(
        [("", "."), (",", "."), ("", ","), (".", ","), ("\xa0", ","), ("'", ".")]
    ),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], [["Losses, 2026"], []], [["Run", "7"]]]),
    name=st.sampled_from(["net_loss", " Net Loss ", "NET-LOSS", "NetLoss"]),
    percent=st.booleans(),
    expect=st.sampled_from([(), ("net_loss",)]),
)
def test_a_file_as_people_save_it(
    folder, cents, encoding, delimiter, marks, ending, title, name, percent, expect
):
    spelling = str.maketrans(dict(zip(",.", marks, strict=True)))
    cells = [f"{value / 100:,.2f}".translate(spelling) + "%" * percent for value in cents]
    rows = [[key, cell, "x"] for key, cell in zip(IDS, cells, strict=True)]
    text = io.StringIO(newline="")
    writer = csv.writer(text, delimiter=delimiter, lineterminator=ending)
    writer.writerows([*title, ["ID", name, "note"], rows[0], ["", "", ""], [], *rows[1:], []])
    table = read(folder, text.getvalue().encode(encoding), expect=expect)
    assert table.text("id").tolist() == IDS
    assert table.numbers("net_loss")[:, 0] == pytest.approx(
        np.array(cents) / 100 ** (1 + percent), rel=1e-14
    )


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("loss\n1,5\n2\n-3,25\n", [1.5, 2, -3.25]),
        ("loss\n1.234\n2.345\n", [1.234, 2.345]),
        ("loss\n1 234\n12 345\n", [1234, 12345]),
        ("rate;loss\n0,06;120.000\n0,05;1.500\n", [120_000, 1_500]),
        ('rate,loss\n0.06,"120,000"\n0.05,"1,500"\n', [120_000, 1_500]),
        ("sep=;\nid;loss\na;(5)\nb;€ 7\nc;\u22122\nd;3-\n", [-5, 7, -2, -3]),
        ("id,loss\n# a comment\n7,5\n9,25\n", [5, 25]),
        (",loss\n0,1e3\n1,+2\n", [1000, 2]),
        ("loss|rate\n1.234|0,05\n2.500|0,06\n", [1234, 2500]),
        ("Risk report\nloss\n1\n2\n", [1, 2]),
        ("Seed,42\nPaths,2\n\nid,loss\n1,5\n2,6\n", [5, 6]),
        ("Seed:,42\nid,loss\nup,5\ndown,6\n", [5, 6]),
        ("id loss\n1   2.5\n2  -3\n", [2.5, -3]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*passed over")
def test_spellings(folder, text, values):
    assert read(folder, text).numbers("loss")[:, 0].tolist() == values


def test_a_file_without_a_header_keeps_its_first_row(folder):
    assert read(folder, "1.5,2\n3,4\n").numbers(["x2", "x1"]).tolist() == [[2, 1.5], [4, 3]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            "id;loss\na;1.234\nb;12.345\n",
            r"line 2, column loss: '1.234' may mean 1234 .* --decimal",
        ),
        ('id,loss\na,"1,234"\n', "--decimal"),
        ("id,loss\na,1\n\nb,\nc,n/a\n", r"line 4, column loss: the cell is empty\n.*line 5.*'n/a'"),
        ("id,loss\na,1\nb,inf\n", "line 3"),
        ("id;loss\na;1,5\nb;2,5\nc;3.5\n", "line 4"),
        ("id,loss\na,1\nb,1,234.5\nc,2\nd,3\n", "line 3: 3 cells"),
        ("id,loss\na,1\nb,2\nTotal,4\n", "row of totals"),
        ('id,loss\n"a,1\nb,2\n', "line 2: a quotation mark"),
        ("id,los\na,1\n", "no column 'loss'.*Did you mean 'los'"),
        ("loss,loss\n1,2\n", "both called"),
        ("0,1\n5,6\n", "--header"),
        ("id,loss\n", "no rows"),
        ("", "empty"),
        (b"id,loss\n\x81\x8d,1\n", "line 2.*--encoding"),
        (b"PK\x03\x04 and no more", "damaged"),
        (b"PAR1 and no more", "damaged"),
        (b"\xd0\xcf\x11\xe0", "damaged"),
        ("id,loss\na,1\n".encode("utf-16-le"), "UTF-16.*--encoding"),
    ],
)
def test_refusals_name_the_file_and_the_cause(folder, content, cause):
    with pytest.raises(rmjax.TableError, match=f"(?s)table.csv.*{cause}"):
        read(folder, content, expect=["loss"]).numbers("loss")


def test_options_settle_what_is_ambiguous(folder):
    assert read(folder, "id;loss\na;1.234\n", decimal=",").numbers("loss").item() == 1234
    content = "id,loss\nŁódź,1\n".encode("cp1250")
    assert read(folder, content, encoding="cp1250").text("id").item() == "Łódź"
    with pytest.warns(UserWarning, match="--encoding"):
        read(folder, content)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    page = book.create_sheet("Data")
    for row in ([None, "Report"], [], [None, "Id", "Loss"], [None, 7, 1.234], [None, "08", "2,5"]):
        page.append(row)
    book.save(tmp_path / "a.xlsx")
    table = tables.read(tmp_path / "a.xlsx", expect=["loss"])
    assert (table.names, table.text("id").tolist()) == (("Id", "Loss"), ["7", "08"])
    assert table.numbers("loss")[:, 0].tolist() == [1.234, 2.5]
    assert tables.read(tmp_path / "a.xlsx").names == table.names  # the other sheet has no numbers
    book.active.append([1])
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="--sheet"):
        tables.read(tmp_path / "a.xlsx")
    assert tables.read(tmp_path / "a.xlsx", sheet="data").names == table.names


@pytest.mark.parametrize("frame", [dict, pd.DataFrame, pl.DataFrame])
def test_frames(frame):
    table = tables.read(frame({"id": IDS, "loss": AMOUNTS, "gap": [1.0, None, 2.0]}))
    assert (table.text("id").tolist(), table.numbers("loss")[:, 0].tolist()) == (IDS, AMOUNTS)
    with pytest.raises(ValueError, match="row 1, column gap"):
        table.numbers("gap")


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet", "npz"])
@given(
    st.lists(
        st.text("=+-@'\"01a,;é \n", min_size=1).map("{}0".format).map(str.strip),
        min_size=3,
        max_size=3,
    )
)
def test_text_survives_a_round_trip(folder, suffix, ids):
    tables.write(folder / f"out.{suffix}", {"id": ids}, {"value": AMOUNTS})
    table = tables.read(folder / f"out.{suffix}", expect=["id", "value"])
    assert (table.text("id").tolist(), table.numbers("value")[:, 0].tolist()) == (ids, AMOUNTS)


def test_written_text_is_no_formula(tmp_path):
    for suffix in ("csv", "xlsx", "tex"):
        tables.write(tmp_path / f"a.{suffix}", {"id": ["=1+1", r"\input{x}_50%"], "n": [-1, 2]})
    assert (tmp_path / "a.csv").read_text().splitlines()[1] == "'=1+1,-1"
    assert openpyxl.load_workbook(tmp_path / "a.xlsx").active["A2"].data_type == "s"
    assert r"\textbackslash{}input\{x\}\_50\% & 2" in (tmp_path / "a.tex").read_text()


def test_an_interrupted_write_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupted(file, *_):
        file.write("half")
        raise KeyboardInterrupt

    (tmp_path / "a.csv").write_text("old")
    monkeypatch.setattr(_writing, "write_delimited", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tables.write(tmp_path / "a.csv", {"n": [1]})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_limits_come_before_allocation(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("x.npy", "w") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        )
    np.savez(tmp_path / "pickled.npz", x=np.array([{}]))
    for name, cause in (("a.npz", "limit"), ("pickled.npz", "pickled")):
        with pytest.raises(rmjax.TableError, match=cause):
            tables.read(tmp_path / name)
    with pytest.raises(rmjax.TableError, match="columns; the limit"):
        read(tmp_path, "1," * 20_000 + "1\n")
    tables.write(tmp_path / "a.xlsx", {"text": ["a" * 30_000] * 9})
    monkeypatch.setattr(_formats, "MAX_BYTES", 20_000)
    monkeypatch.setattr(_formats, "MAX_ROWS", 100)
    with pytest.raises(rmjax.TableError, match="unpacked"):
        tables.read(tmp_path / "a.xlsx")
    with pytest.raises(rmjax.TableError, match="rows; the limit"):
        read(tmp_path, "1\n" * 1_000)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("loss\nNA\n#N/A\n1\n2\n3\n", "line 2"),
        ("loss\n1200 EUR\n1\n2\n", "line 2"),
        ("1,,\n4,5,6\n7,8,9\n1,2,3\n", "line 1, column x2"),
        ("Loss, EUR\n1,5\n2,25\n3,75\n", "--delimiter"),
        ("Net Loss\n1 234\n2 345\n", "--delimiter"),
        ("loss;period\n1.234;01.2024\n2.500;02.2024\n", "--decimal"),
        ("n,loss\n1,1\n2,2\nSubtotal,3\n3,2\n4,1\nTotal,6\n", "line 4.*totals"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*passed over")
def test_no_row_or_digit_is_lost_without_a_word(folder, content, cause):
    def numbers():
        table = read(folder, content)
        return table.numbers(table.names)

    with pytest.raises(rmjax.TableError, match=cause):
        numbers()


@pytest.mark.parametrize(
    ("content", "cause", "option", "losses"),
    [
        ("loss;version\n1.234;1.2\n2.500;1.2\n", "--decimal", {"decimal": ","}, [1234, 2500]),
        ("loss\n1\n2\n3\n4\n5\n15\n", "sum of the others", {"skip": 7}, [1, 2, 3, 4, 5]),
        ("loss\n19.75\n12.5\n7.25\n", "first row is the sum", {"skip": 2}, [12.5, 7.25]),
        ("loss\n1\n2\n3\n6\n", "--keep 5", {"keep": 5}, [1, 2, 3, 6]),
        ("id,loss\na,1\nb,2\nTotal (EUR),4\n", "summary", {"skip": "4"}, [1, 2]),
        ("id,loss\na,1\n#old,9\nb,2\n", "like a comment", {"skip": [3]}, [1, 2]),
        ("loss\nfailed\n1\n2\n", "--header", {"header": 1, "skip": 2}, [1, 2]),
        ("0\n1\n2\n", "--header", {"header": 0}, [0, 1, 2]),
        ("id;loss\na;1;5\nb;2;6\n", "--skip 1-1", {"header": 0, "skip": "1-1"}, [5, 6]),
    ],
)
def test_doubtful_readings_are_refused_until_settled(folder, content, cause, option, losses):
    with pytest.raises(rmjax.TableError, match=cause):
        read(folder, content).numbers("loss")
    table = read(folder, content, **option)
    assert table.numbers("loss" if "loss" in table else table.names[-1])[:, 0].tolist() == losses


def test_an_empty_line_in_a_single_column_is_passed_over(folder):
    with pytest.warns(UserWarning, match="line 2: empty rows"):
        assert read(folder, "loss\n\n1\n2\n").numbers("loss")[:, 0].tolist() == [1, 2]


def test_columns_that_pass_through_keep_their_meaning(tmp_path):
    table = read(tmp_path, "id;x;premium\n1.001;1,5;1.234\n2.002;2,5;7.500\n")
    table.numbers("x")
    tables.write(tmp_path / "a.csv", table)
    assert (tmp_path / "a.csv").read_text().splitlines()[1] == "1.001,1.5,1234"
    tables.write(
        tmp_path / "a.xlsx", pd.DataFrame({"id": [123456789012], "x": [np.inf]}).set_index("id")
    )
    tables.write(tmp_path / "a.csv", tmp_path / "a.xlsx")
    assert (tmp_path / "a.csv").read_text().splitlines() == ["id,x", "123456789012,inf"]


def test_awkward_columns_in_memory():
    frame = pl.DataFrame({"gender": pl.Series(["M"], dtype=pl.Categorical), "list": [[1, 2]]})
    assert tables.read(frame).text("gender").item() == "M"
    assert tables.read(pd.Series([1, "a", pd.NA], name="n")).text("n").tolist() == ["1", "a", ""]
    with pytest.raises(ValueError, match="row 1"):
        tables.read(np.ma.masked_equal([1, -999], -999)).numbers("x1")


def test_a_formula_that_was_never_computed(tmp_path):
    book = openpyxl.Workbook()
    for row in (["loss"], [1], ["=A2+1"], [3]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="cell A3: a formula"):
        tables.read(tmp_path / "a.xlsx")
