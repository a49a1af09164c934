"""What the site generates: the API, the commands' options, the notebook and the links."""

import inspect
import re

import nbclient
import nbformat
import pytest

import rmjax
from manual import ROOT, api, commands, links, notebook


def public_names(module=rmjax):
    for name in module.__all__:
        value = getattr(module, name)
        yield from public_names(value) if inspect.ismodule(value) else [f"{module.__name__}.{name}"]


def test_every_public_name_has_one_entry_on_a_page_of_the_navigation():
    pages = api.pages()
    listed = re.findall(r"^::: (\S+)$", "".join(pages.values()), re.MULTILINE)
    assert "rmjax.proxies.relu" in listed
    assert sorted(listed) == sorted(public_names())
    navigation = (ROOT / "zensical.toml").read_text(encoding="utf-8")
    assert [page for page in pages if f'"{page}"' not in navigation] == []


def test_every_public_function_and_class_has_a_docstring():
    assert [e.path for e in api.entries() if callable(e.value) and not e.value.__doc__] == []


def test_every_option_is_explained():
    rows = re.findall(r"^\| (`.*`) \| (.*) \|$", commands.options(), re.MULTILINE)
    assert len(rows) > 50
    assert [name for name, text in rows if not re.match(r"[A-Z].*\.", text)] == []


def test_the_notebook_is_its_page():
    committed = notebook.NOTEBOOK.read_text(encoding="utf-8")
    assert committed == notebook.from_page(), "`make docs` makes the notebook again."


def test_the_notebook_runs_and_shows_its_plot(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    book = nbformat.read(notebook.NOTEBOOK, as_version=4)
    nbformat.validate(book)
    nbclient.execute(book, cwd=tmp_path)
    outputs = [output for cell in book.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 1
    assert any("expected_shortfall" in output.get("text", "") for output in outputs)


@pytest.mark.parametrize(
    ("html", "fault"),
    [
        ('<a href="../index.html#top">', None),
        ('<a href="https://example.org">', None),
        ('<a href="../index.html#bottom">', "broken link"),
        ('<a href="#top">', "broken link"),
        ('<img src="plot.png">', "broken link"),
        ('<script src="https://example.org/a.js"></script>', "needs the network"),
    ],
)
def test_broken_links_are_found(html, fault, tmp_path):
    (tmp_path / "api").mkdir()
    (tmp_path / "index.html").write_text('<h1 id="top">')
    (tmp_path / "api" / "page.html").write_text(html)
    assert [fault in found for found in links.broken(tmp_path)] == [True] * bool(fault)
    assert "#absent" in "".join(links.broken(tmp_path, required=["api/page.html#absent"]))


def test_names_in_the_text_link_to_their_entries(tmp_path):
    page, name = tmp_path / "index.html", "<code>proxies.relu</code>"
    untouched = f"<pre>{name}</pre><h2>{name}</h2><code>level</code><code>put</code>"
    page.write_text(untouched + name)
    links.link_names(tmp_path, api.spellings())
    link = f'<a href="./api/proxies.html#rmjax.proxies.relu">{name}</a>'
    assert page.read_text() == untouched + link
