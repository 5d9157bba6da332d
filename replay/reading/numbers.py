"""Numbers as people and spreadsheets write them, read as the double nearest their decimal value."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from fractions import Fraction

import numpy as np
import polars as pl

from replay.reading.tables import as_text
from streamfilter.errors import InputError

ABSENT = ["", "na", "n/a", "#n/a", "nan", "null", "none", "nat", "-", ".", "\\n"]
_DRESSING = r"""^(?:'|="|[$€£¥]\s*)|\s*[$€£¥"]$"""
_THOUSANDS = {".": r"[,'’\s]", ",": r"[.'’\s]"}


def _proves(mark: str) -> str:
    """A pattern of the numbers that make sense only if `mark` is the decimal mark."""
    own, other = (r"\.", ",") if mark == "." else (",", r"\.")
    lone = rf"[\d'’\s]*{own}(\d{{1,2}}|\d{{4,}}|\d+[eE][-+]?\d+)|(0?|\d{{4,}}){own}\d+"
    grouped = rf"\d{{1,3}}(({other}\d{{3}})+{own}\d+|({other}\d{{3}}){{2,}}|(['’\s]\d{{3}})+{own}\d+)"
    return rf"^[-+]?({lone}|{grouped})$"


class Numbers:
    """Reads one file's numbers. The first cells that leave no doubt settle its decimal mark."""

    def __init__(self, decimal: str | None, delimiter: str | None, note: Callable[[str], None]) -> None:
        self.mark = {"point": ".", "comma": ","}.get(decimal or "")
        self._delimiter = delimiter
        self._note = note

    def learn(self, columns: Iterable[pl.Series]) -> None:
        texts = [_undressed(cells) for cells in columns if cells.dtype == pl.String and not self.mark]
        if not texts:
            return
        cells = pl.concat(texts)
        points, commas = (cells.str.contains(_proves(mark)).sum() for mark in ".,")
        if commas > points:
            self._note("read with a decimal comma")
        if points or commas:
            self.mark = "," if commas > points else "."
            return
        # Semicolons are the habit of countries that write 1.234 for a thousand and more.
        marks = "[.,]" if self._delimiter == ";" else ","
        doubtful = cells.filter(cells.str.contains(rf"^[-+]?\d+{marks}\d{{3}}$"))
        if doubtful.len():
            raise InputError(
                f"the mark in {doubtful[0]!r} may be decimal or may group thousands; "
                "pass --decimal point or --decimal comma"
            )
        if self._delimiter != ";" and cells.str.contains(".", literal=True).any():
            self.mark = "."

    def tidy(self, cells: pl.Series) -> pl.Series:
        """Return text with a decimal point and no grouping. What is not a number stays unreadable."""
        mark = self.mark or "."
        text = pl.col("text")
        grouped = text.str.contains(rf"^[-+]?[1-9]\d{{0,2}}({_THOUSANDS[mark]}\d{{3}})+([{mark}]\d*)?$")
        tidied = pl.when(grouped).then(text.str.replace_all(_THOUSANDS[mark], "")).otherwise(text)
        if mark == ",":
            tidied = tidied.str.replace_many({",": ".", ".": ","})
        present = ~text.str.to_lowercase().is_in(ABSENT)
        return _undressed(cells).to_frame("text").select(pl.when(present).then(tidied)).to_series()

    def floats(self, cells: pl.Series) -> pl.Series:
        """Return null for an absent value and infinity for an unreadable one, as the engine marks them."""
        if cells.dtype == pl.Float64 or cells.dtype.is_integer():
            return cells.cast(pl.Float64).fill_nan(None)
        if cells.dtype != pl.String:
            # By way of text, a float32 or a decimal gives the double that was meant.
            return as_text(cells).cast(pl.Float64, strict=False).fill_nan(None)
        values = cells.cast(pl.Float64, strict=False)
        if self.mark != "," and values.null_count() == cells.null_count():
            return values.fill_nan(None)
        text = self.tidy(cells)
        values = text.cast(pl.Float64, strict=False).fill_nan(None)
        return values.set(values.is_null() & text.is_not_null(), math.inf)


def _undressed(cells: pl.Series) -> pl.Series:
    return as_text(cells).str.replace_all(_DRESSING, "").str.replace("−", "-", literal=True)


def divided(values: pl.Series, scale: float) -> pl.Series:
    """Divide decimal values by a decimal scale with a single rounding."""
    if scale == 1:
        return values
    array = values.to_numpy()
    finite = np.isfinite(array)
    if scale % 1 == 0 and ((array[finite] % 1 == 0) & (np.abs(array[finite]) <= 2**53)).all():
        # Both are exact, so the quotient is rounded once. Polars would multiply by the reciprocal.
        return pl.Series(array / scale, nan_to_null=True)
    distinct, index = np.unique(array[finite], return_inverse=True)
    quotients = array.copy()
    quotients[finite] = np.array([_quotient(each, scale) for each in distinct.tolist()])[index]
    return pl.Series(quotients, nan_to_null=True)


def _quotient(value: float, scale: float) -> float:
    try:
        return float(Fraction(repr(value)) / Fraction(repr(scale)))
    except OverflowError:
        return math.inf
