"""Build the manual into site/. It fails on a broken link, or a public name without an entry."""

import posixpath
import re
import shutil
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

from . import PAGES, ROOT, api, commands, links, notebook

SOURCE, SITE = ROOT / "build" / "manual", ROOT / "site"  # as in zensical.toml
# These files of the repository join the pages of docs/, under these names.
OUTSIDE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "changelog.md",
    "LICENSE": "LICENSE.txt",
    "CITATION.cff": "CITATION.txt",
}


def gather() -> None:
    """Put all that the site is made from into one folder."""
    shutil.rmtree(SOURCE, ignore_errors=True)
    shutil.copytree(ROOT / "manual" / "assets", SOURCE / "assets")
    mathjax = files("mathjax") / "static" / "mathjax"
    (SOURCE / "assets" / "mathjax.js").write_bytes((mathjax / "es5" / "tex-svg.js").read_bytes())
    (SOURCE / "assets" / "mathjax-license.txt").write_bytes((mathjax / "LICENSE").read_bytes())

    docs = ROOT / "docs"
    pictures = [*docs.rglob("*.png"), *docs.rglob("*.svg")]
    places = {path: path.relative_to(docs).as_posix() for path in (*PAGES, *pictures)}
    places |= {ROOT / name: place for name, place in OUTSIDE.items()}
    places |= {path: f"examples/{path.name}" for path in ROOT.glob("examples/*.*")}
    for path, place in places.items():
        (SOURCE / place).parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".md":
            (SOURCE / place).write_text(_moved(path, places), encoding="utf-8")
        else:
            shutil.copyfile(path, SOURCE / place)

    (SOURCE / "api").mkdir()
    for place, text in api.pages().items():
        (SOURCE / place).write_text(text, encoding="utf-8")
    endings = {"reference/api.md": api.index(), "reference/commands.md": commands.options()}
    for place, text in endings.items():
        with (SOURCE / place).open("a", encoding="utf-8") as page:
            page.write(f"\n{text}")

    navigation = (ROOT / "zensical.toml").read_text(encoding="utf-8")
    for path in SOURCE.rglob("*.md"):
        if f'"{path.relative_to(SOURCE).as_posix()}"' not in navigation:
            sys.exit(f"Add {path.relative_to(SOURCE)} to the navigation in zensical.toml.")


def _moved(page: Path, places: dict[Path, str]) -> str:
    """A page whose links lead to their files' places in the site."""

    def relink(link: re.Match[str]) -> str:
        place = places.get((page.parent / link[0]).resolve())
        return posixpath.relpath(place, Path(places[page]).parent.as_posix()) if place else link[0]

    # Where a table's cell wraps, an error stays with its sign.
    text = re.sub(r"± (?=.*\|$)", "±&nbsp;", page.read_text(encoding="utf-8"), flags=re.MULTILINE)
    return re.sub(r"(?<=\]\()[^)#\s]+", relink, text)


def main() -> None:
    notebook.NOTEBOOK.write_text(notebook.from_page(), encoding="utf-8")
    gather()
    build = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    if subprocess.run(build, cwd=ROOT, check=False).returncode:
        sys.exit("Zensical could not build the site.")
    links.link_names(SITE, api.spellings())
    links.link_plots(SITE)
    if faults := links.broken(SITE, required=[entry.address for entry in api.entries()]):
        sys.exit("\n".join(faults))
    print(f"Open {SITE / 'index.html'} in a browser.")


if __name__ == "__main__":
    main()
