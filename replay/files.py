"""Output files that appear whole or not at all, and text that a spreadsheet will not run."""

from __future__ import annotations

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from streamfilter.errors import StreamfilterError

if TYPE_CHECKING:
    import polars as pl

# Text that already starts with apostrophes gets one more, so that removing one is always right.
_FORMULA = r"'*[=+\-@\t\r]"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary path beside `path`, which takes its name only if the block succeeds."""
    if path.is_dir():
        raise StreamfilterError(f"cannot write {path}: it is a folder")
    if path.exists() and not path.is_file():
        yield path  # A pipe or a device must not be replaced.
        return
    target = path.resolve()
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise StreamfilterError(f"cannot write {path}: {error.strerror}") from None
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def safe_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{text}" if re.match(_FORMULA, text) else text


def safe_cells(column: pl.Expr) -> pl.Expr:
    """Apply `safe_cell` to a column of text."""
    return column.str.replace(f"^({_FORMULA})", "'${1}")


def original_cells(column: pl.Expr) -> pl.Expr:
    """Undo `safe_cells`."""
    return column.str.replace(f"^'({_FORMULA})", "${1}")
