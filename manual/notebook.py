"""The notebook, which is the page "Getting started" with its Python blocks as cells."""

import json
import re
from typing import Any

from . import ROOT

PAGE = ROOT / "docs" / "getting-started.md"
NOTEBOOK = ROOT / "examples" / "getting-started.ipynb"
# The page shows what its code prints and draws. The notebook makes those anew.
_RESULTS = re.compile(r"<!-- output -->\n```text\n.*?```\n|!\[[^\]]*\]\([^)]*\)\n", re.DOTALL)


def _cell(number: int, text: str, is_code: bool) -> dict[str, Any]:
    if not is_code:
        text = re.sub(r"\n{3,}", "\n\n", re.sub(r"\]\((?=[\w/-]+\.md)", "](../docs/", text))
    cell = {"cell_type": "code" if is_code else "markdown", "id": f"cell-{number}", "metadata": {}}
    results = {"execution_count": None, "outputs": []} if is_code else {}
    return cell | results | {"source": text.strip().splitlines(keepends=True)}


def from_page() -> str:
    text = _RESULTS.sub("", PAGE.read_text(encoding="utf-8"))
    parts = re.split(r"^```python\n(.*?)^```\n", text, flags=re.MULTILINE | re.DOTALL)
    parts[1] = f"%matplotlib inline\n{parts[1]}"
    notebook = {
        "cells": [_cell(i, part, i % 2 == 1) for i, part in enumerate(parts) if part.strip()],
        "metadata": {
            "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"}
        },
        "nbformat": 4,
        "nbformat_minor": 5,
    }
    return json.dumps(notebook, indent=1, ensure_ascii=False) + "\n"
