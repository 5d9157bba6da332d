"""Text that a spreadsheet will not run."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import polars as pl

# Text that already starts with apostrophes gets one more, so that removing one is always right.
_FORMULA = r"'*[=+\-@\t\r]"


def safe_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{text}" if re.match(_FORMULA, text) else text


def safe_cells(column: pl.Expr) -> pl.Expr:
    """Apply `safe_cell` to a column of text."""
    return column.str.replace(f"^({_FORMULA})", "'${1}")


def original_cells(column: pl.Expr) -> pl.Expr:
    """Undo `safe_cells`."""
    return column.str.replace(f"^'({_FORMULA})", "${1}")
