"""Writing files whole, and tables into the manual. The benchmarks use this too."""

import uuid
from pathlib import Path


def write(path: Path, content: str | bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
    temporary.write_bytes(content.encode() if isinstance(content, str) else content)
    temporary.replace(path)


def is_manual(output: Path) -> bool:
    """Whether this is `docs/results`, whose cells and tables are published."""
    return (output / "reproducing.md").is_file()


def refresh(page: Path, name: str, table: str) -> bool:
    """Put a table between `<!-- name -->` and `<!-- end -->`, if the page has those markers."""
    text = page.read_text(encoding="utf-8") if page.is_file() else ""
    before, start, rest = text.partition(f"<!-- {name} -->\n")
    _, end, after = rest.partition("<!-- end -->")
    if start and end:
        write(page, before + start + table + end + after)
    return bool(start and end)
