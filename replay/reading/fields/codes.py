"""Sale conditions and correction codes, which are read as TAQ's only if they are TAQ's."""

from __future__ import annotations

import re
from collections.abc import Callable

import polars as pl

from replay.reading.columns import NAMES, plain
from replay.reading.numbers import ABSENT
from replay.reading.tables import TRUTHS, Table, as_text, code, mapped
from replay.reading.vendors import CLEAN, Layout
from streamfilter.feeds.conditions import CTA_TAPES, as_taq, is_taq, listed
from streamfilter.feeds.feed import CORRECTION_RECORD

_UNREADABLE = -1
_TAQ_CORRECTIONS = {0, 1, 2, 7, 8, 10, 11, 12}


def condition_doubt(trades: pl.DataFrame, layout: Layout) -> str | None:
    """Say why the conditions of a vendor that we do not know cannot be TAQ's."""
    if layout.feed.conditions or layout.feed is CLEAN:
        return None
    cells = as_text(trades[layout.roles["condition"]])
    used = cells.filter(~cells.str.to_lowercase().is_in([*ABSENT, "[]"])).drop_nulls()
    fits = mapped(used, lambda text: is_taq(text.upper()) and not re.search("[a-z]{2}", text), pl.Boolean())
    numbers = mapped(used, lambda text: "".join(listed(text)).isdigit(), pl.Boolean())
    # Few of TAQ's trades have just a digit, and no feed settles most of its trades specially.
    is_rare = fits.all() and used.len() < cells.len() and (used.str.len_bytes() == 1).all()
    numbered = numbers.any() and numbers.all() and not is_rare
    usual = cells.len() > 3 and used.is_in(["N", "R", "C"]).sum() > cells.len() / 2
    if fits.sum() < 0.9 * fits.len() or numbered or (usual and "condition" not in layout.chosen):
        return "its values are not TAQ's sale conditions"
    return None


def read_conditions(
    text: pl.Series, cells: pl.DataFrame, layout: Layout, note: Callable[[str], None]
) -> pl.Series:
    if layout.feed is CLEAN:
        return text
    table = layout.feed.conditions

    def letters(cell: str) -> str | None:
        known, unknown = as_taq(cell, None if isinstance(table, str) else table)
        if table is None and not is_taq(known.upper()):
            known, unknown = "", [cell]
        for each in unknown:
            note(f"the condition {each[:20]!r} is not known, and was left out")
        return known or None

    conditions = mapped(text, letters, pl.String())
    for role, tapes in CTA_TAPES.items():
        if role in layout.roles:
            # There B is an average price, which the engine knows as W. Elsewhere it is a bunched trade.
            is_cta = mapped(cells[layout.roles[role]], lambda tape: code(tape) in tapes, pl.Boolean())  # noqa: B023
            conditions = conditions.str.replace("B", "W").zip_with(is_cta.fill_null(False), conditions)
    return conditions


def read_corrections(
    cells: pl.Series, table: Table, layout: Layout, note: Callable[[str], None]
) -> pl.Series:
    """Return TAQ's codes. In another vendor's column, only zero is known to be a trade that stands."""
    name, vendors = table.name(layout.roles["correction"]), layout.feed.corrections
    is_taqs = not vendors and (not name or plain(name) in NAMES["correction"])

    def meaning(word: str) -> int | None:
        text = code(word)
        if text in ABSENT or (TRUTHS.get(text) is False and text != "0"):
            return None
        if vendors and text in vendors:
            return vendors[text]
        if not re.fullmatch(r"-?[0-9]{1,9}", text):
            return _UNREADABLE
        if int(text) == 0 or layout.feed is CLEAN or (is_taqs and int(text) in _TAQ_CORRECTIONS):
            return int(text)
        note(f"the correction code {text} is not known, so its rows are marked as corrections")
        return CORRECTION_RECORD

    return mapped(cells, meaning, pl.Int64())
