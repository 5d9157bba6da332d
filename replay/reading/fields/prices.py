"""Prices that are not plain decimals: fixed-point numbers, and fractions such as 32nds."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

import polars as pl

from replay.reading.columns import scale_in_name
from replay.reading.numbers import ABSENT, Numbers, divided
from replay.reading.options import ReadOptions
from replay.reading.tables import Table, as_text, mapped
from replay.reading.vendors import CLEAN, TABLE, Layout
from streamfilter.errors import InputError
from streamfilter.feeds.feed import PRICES

_SPELT_OUT = r"^(\d*)[ -]?\b(\d+)/([1-9]\d*)$"
# A third digit is the first decimal of an eighth of the fraction: 2 is a quarter and 5 a half.
_EIGHTHS = {digit: eighth / 8 for eighth, digit in enumerate("01235678")} | {"": 0.0, "+": 0.5}
_NO_PRICE_IS_WHOLE_ABOVE = 1e10


class Prices:
    """Reads one table's prices and quotes."""

    def __init__(
        self,
        table: Table,
        layout: Layout,
        numbers: Numbers,
        options: ReadOptions,
        note: Callable[[str], None],
    ) -> None:
        self._layout, self._numbers, self._fractions = layout, numbers, options.fractions
        self._scales = {
            role: options.price_scale or scale_in_name(table.name(column)) or layout.price_scale
            for role, column in layout.roles.items()
            if role in PRICES
        }
        role = next(role for role in PRICES if role in self._scales)
        first = table.sample[layout.roles[role]]
        self.are_decimal = not self._fractions and not as_text(first).str.contains(_SPELT_OUT).any()
        if self._scales[role] != 1:
            note(f"prices are divided by {self._scales[role]:,.12g}")
        if self.are_decimal and not options.decimal:
            _refuse_fractions(as_text(first).drop_nulls(), is_clean=layout.feed is CLEAN)
        if layout.feed is TABLE and self.are_decimal and self._scales[role] == 1 and not options.price_scale:
            _question_whole_numbers(numbers.floats(first).drop_nulls(), note)

    def read(self, cells: pl.Series, role: str) -> pl.Series:
        values = self._numbers.floats(cells) if self.are_decimal else mapped(cells, self._value, pl.Float64())
        if self._layout.feed.no_price:
            values = values.set(values.abs() >= self._layout.feed.no_price, None)
        return divided(values, self._scales[role])

    def _value(self, text: str) -> float | None:
        if text.lower() in ABSENT:
            return None
        if spelt := re.match(_SPELT_OUT, text[:40]):
            return int(spelt[1] or 0) + int(spelt[2]) / int(spelt[3])
        parts = re.fullmatch(r"(\d{1,9})(?:(['’^:.,-])(\d{1,3}\+?))?", text)
        if parts is None or (parts[2] and not self._fractions):
            return float(text) if re.fullmatch(r"\d+\.\d+", text) and not self._fractions else math.inf
        base = self._fractions or 1
        width = len(str(base))
        # Written as a decimal, it may have lost its last zeros.
        digits = (parts[3] or "").ljust(width, "0") if parts[2] in (None, ".", ",") else parts[3]
        count, rest = int(digits[:width].rstrip("+")), digits[width:]
        return int(parts[1]) + (count + _EIGHTHS.get(rest, math.inf)) / base if count < base else math.inf


def _refuse_fractions(text: pl.Series, *, is_clean: bool) -> None:
    marked = text.filter(text.str.contains(r"^\d+['’^:-](\d\d?\+?|[0-6]\d\d)$"))
    # The Swiss group thousands with an apostrophe, but then any three digits may follow.
    if marked.len() > text.len() / 2 and not text.str.contains(r"['’]([7-9]\d\d|\d{3}[.,'’])").any():
        raise InputError(
            f"prices such as {marked[0]} seem to end in a fraction; pass --fractions 32, 64 or 8, "
            "or --decimal point if the mark groups thousands"
        )
    values = text.cast(pl.Float64, strict=False).drop_nulls()
    parts, moves = values % 1, values.diff().abs()
    leaps = (values.floor().diff().abs() == 1) & moves.is_between(0.68, 0.72)
    if not is_clean and parts.round(3).n_unique() >= 16 and (parts < 0.32).all() and leaps.any():
        raise InputError(
            "no price has decimals above .32, and they leap from there to the next whole number; "
            "pass --fractions 32 if they count 32nds, or --decimal point if not"
        )


def _question_whole_numbers(values: pl.Series, note: Callable[[str], None]) -> None:
    values = values.filter(values.is_finite() & (values > 0))
    if values.is_empty() or not (values % 1 == 0).all():
        return
    if (values >= _NO_PRICE_IS_WHOLE_ABOVE).all():
        raise InputError(
            f"prices such as {values[0]:.0f} seem to be fixed-point; pass what to divide them by, "
            "as in --price-scale 1e9, or --price-scale 1"
        )
    if (values >= 1e5).all():
        note(f"prices such as {values[0]:.0f} are all whole; if they are fixed-point, pass --price-scale")
