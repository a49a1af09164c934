"""Links in the built site: adding those to the API and the plots, and finding broken ones."""

import os
import re
from collections.abc import Iterable
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

# Code within a block, a link, a heading or an argument's name is matched only to be passed over.
_CODE = re.compile(r"<(pre|a|h\d|strong)[ >].*?</\1>|<code>([\w.]+)(?:\([.]*\))?</code>", re.DOTALL)


def link_names(site: Path, addresses: dict[str, str]) -> None:
    """Make each public name that stands in the text as code a link to its entry."""
    for page in site.rglob("*.html"):
        top = Path(os.path.relpath(site, page.parent)).as_posix()

        def link(code: re.Match[str], top: str = top) -> str:
            address = addresses.get(code[2])
            return f'<a href="{top}/{address}">{code[0]}</a>' if address else code[0]

        page.write_text(_CODE.sub(link, page.read_text(encoding="utf-8")), encoding="utf-8")


def link_plots(site: Path) -> None:
    """Make each plot a link to itself, so that a small screen can show it at full size."""
    for page in site.rglob("*.html"):
        html = page.read_text(encoding="utf-8")
        html = re.sub(r'<img [^>]*src="([^"]+\.png)"[^>]*>', r'<a href="\1">\g<0></a>', html)
        page.write_text(html, encoding="utf-8")


class _Page(HTMLParser):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self.ids: set[str | None] = set()
        self.targets: list[tuple[str, str]] = []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.ids.add(dict(attrs).get("id"))
        self.targets += [(tag, to) for name, to in attrs if name in ("href", "src") and to]


def broken(site: Path, required: Iterable[str] = ()) -> list[str]:
    """Links to a missing file or anchor, and whatever a page would load from the network.

    Args:
        required: further addresses that must exist, from the top of the site.
    """
    site = site.resolve()
    # The page for a wrong address may be served from anywhere, so its links are absolute.
    pages = {path: _Page(path) for path in site.rglob("*.html") if path.name != "404.html"}
    pages[site / "index.html"].targets += [("a", address) for address in required]
    faults = []
    for path, page in pages.items():
        for tag, target in dict.fromkeys(page.targets):
            url, where = urlsplit(target), path.relative_to(site)
            if url.scheme or url.netloc:
                if tag != "a" and url.scheme != "data":
                    faults.append(f"{where} needs the network for {target}")
                continue
            file = Path(os.path.normpath(path.parent / unquote(url.path))) if url.path else path
            anchor = unquote(url.fragment)
            if not file.exists() or (anchor and file in pages and anchor not in pages[file].ids):
                faults.append(f"{where} has a broken link to {target}")
    return faults
