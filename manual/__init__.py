"""What builds the manual's site from `docs/`. It is no part of the installed package."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
