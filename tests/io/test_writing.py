"""Whatever rmjax writes, it reads back; and a Markdown reader shows a table's text as typed."""

import csv
import html
import re

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import rmjax
from rmjax import tables

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAMES = st.sampled_from(
    [
        "loss",
        "net loss",
        "% share",
        "# of lives",
        "# a",
        "//b",
        "P&L, EUR",
        "2026",
        "=x",
        "a;b",
        "EUR",
        "years",
        'the "c"',
        "Zoë",
    ]
)
NUMBERS = st.one_of(
    st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300),
    st.integers(-(10**6), 10**6).map(lambda x: x / 1_000),
    st.integers(-(10**6), 10**6).map(float),
)
TEXTS = st.sampled_from(
    [
        "a",
        "007",
        "a,5",
        "x;y",
        "a|b",
        "#3",
        "# b",
        "-",
        "---",
        "=1",
        "'=1",
        '"',
        "two\nlines",
        "rates up",
        "EUR",
        "Note: c",
        "END",
        "(2 rows)",
        "% d",
        "",
    ]
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("written")


@st.composite
def columns(draw):
    """Numbers under the first name, and numbers or text under the others, in any order."""
    names, rows = (
        draw(st.lists(NAMES, min_size=1, max_size=3, unique=True)),
        draw(st.integers(1, 4)),
    )
    kinds = draw(
        st.permutations([NUMBERS, *(draw(st.sampled_from([NUMBERS, TEXTS])) for _ in names[1:])])
    )
    return {
        name: draw(st.lists(kind, min_size=rows, max_size=rows))
        for name, kind in zip(names, kinds, strict=True)
    }


def assert_same(table, written):
    assert table.names == tuple(written)
    for name, cells in written.items():
        if isinstance(cells[0], str):
            assert table.text(name).tolist() == cells
        else:  # a workbook keeps 15 digits
            digits = 1e-15 * table.name.endswith("xlsx")
            assert table.numbers(name)[:, 0] == pytest.approx(cells, rel=digits, abs=0)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet", "npz"])
@settings(max_examples=60)
@given(written=columns())
@example(written={"loss": [1.125, 2.375]})
@example(written={"loss": [1.125, 2.375], "code": ["1,5", "x"]})
@example(written={"id": ["007", "# b"], "loss": [0.0, 1.0]})
@example(written={"id": ["two\nlines", "Note: c"], "loss": [0.0, 1.0]})
@example(written={"2026": [1.125], "loss": ["a,5"]})
def test_a_table_is_read_back(folder, suffix, written):
    tables.write(folder / f"a.{suffix}", written)
    expect = list(written) if suffix == "xlsx" else ()  # a sheet cannot mark its header
    path = folder / f"a.{suffix}"
    try:
        table = tables.read(path, expect=expect)
    except rmjax.TableError as doubt:  # a word under numbered rows, such as 007, may be a total
        assert "looks like a summary" in str(doubt)  # noqa: PT017
        table = tables.read(path, expect=expect, keep=re.search(r"--keep (\d+)", str(doubt))[1])
    assert_same(table, written)


@given(written=columns())
def test_another_reader_gets_the_same_numbers(folder, written):
    tables.write(folder / "a.csv", written)
    with (folder / "a.csv").open(encoding="utf-8", newline="") as file:
        found = list(zip(*list(csv.reader(file, strict=True))[1:], strict=True))
    for cells, own in zip(found, written.values(), strict=True):
        assert isinstance(own[0], str) or list(map(float, cells)) == own


def test_numbers_pass_from_text_to_text_as_they_were_written(folder):
    (folder / "a.csv").write_text("id,x,y\n007,1.50,-1e3\n008,2.25,+4\n")
    table = tables.read(folder / "a.csv")
    table.numbers("x")
    tables.write(folder / "b.csv", table, {"value": [0.5, 1]})
    assert (folder / "b.csv").read_text().splitlines()[1:] == ["007,1.50,-1e3,0.5", "008,2.25,+4,1"]
    (folder / "a.csv").write_text("loss\n1.125\n2.375\n")
    tables.write(folder / "b.tsv", folder / "a.csv")
    assert_same(tables.read(folder / "b.tsv"), {"loss": [1.125, 2.375]})


def test_many_batches_are_written_in_order(folder):
    written = {"n": np.arange(300_000.0), "m": np.arange(300_000.0) / 7}
    tables.write(folder / "a.csv", written)
    found = tables.read(folder / "a.csv").numbers(["n", "m"])
    np.testing.assert_array_equal(found.T, list(written.values()))


@pytest.mark.parametrize(("style", "space"), [("text", "_"), ("markdown", " ")])
@given(st.lists(st.tuples(st.sampled_from(["a", "rates up"]), NUMBERS), min_size=1, max_size=4))
def test_a_typeset_table_is_read_back(folder, style, space, rows):
    """Names may have spaces only where the columns have bars."""
    heading, *names = (x.replace(" ", space) for x in ("Case name", *(name for name, _ in rows)))
    losses = [x for _, x in rows]
    cells = [[heading, "Loss"], *zip(names, map(repr, losses), strict=True)]
    text = rmjax.format_table(cells, style, title="Losses", notes=["These are not final."])
    (folder / "a.txt").write_text(text)
    assert_same(tables.read(folder / "a.txt"), {heading: names, "Loss": losses})


MARKUP = ["<b>", "a*b*c", "__x__", "$x$", "[a](b)", "&amp;", "~~a~~", "# a", "1. a", "- a", "> a"]
MARKUP += ["a\\*", "a|b", "[a]: b", "![a](b)", "<https://a.b>", "---", "net_loss", "a `"]


@settings(max_examples=100)
@given(
    st.lists(st.sampled_from(MARKUP[:-1]), min_size=1, max_size=3).map(" ".join)
    | st.sampled_from(MARKUP)
)
def test_text_does_not_become_markup(text):
    source = rmjax.format_table([[text], [f"**{text}**"]], "markdown", title=text, notes=[text])
    page = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(source)
    assert (
        " ".join(re.findall(r"<(\w+)", page)) == "p strong table thead tr th tbody tr td strong p"
    )
    assert [html.unescape(x) for x in re.findall(r">([^<\n]+)<", page)] == [text] * 4
    assert "$" not in source


def test_dashes_stay_apart_in_latex():
    assert "a-{}-{}-b" in rmjax.format_table([["a---b"]], "latex")
