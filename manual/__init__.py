"""What builds the manual's site from `docs/`. It is no part of the installed package."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
# Markdown files deeper than this are the untracked output of `paper_figs`.
PAGES = [*sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("docs/*/*.md"))]
