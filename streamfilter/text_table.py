"""Tables for a terminal, in which no text is taken for markup or control codes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import zip_longest

from rich.table import Table
from rich.text import Text

from streamfilter.errors import printable

_LIVE_NAME_WIDTH = 20


def text_table(
    headings: Sequence[str],
    rows: Iterable[Sequence[str]],
    *,
    styles: Sequence[str] = (),
    caption: str | None = None,
    compact: bool = False,
    live: bool = False,
) -> Table:
    """Return a table with names on the left and figures to the right of them.

    `styles` are those of the columns. A `compact` table has one space between columns. A `live` one is
    redrawn in place, so it cuts a long cell short where others fold it.
    """
    table = Table(box=None, header_style="dim", pad_edge=False, collapse_padding=compact, caption=caption)
    for place, heading in enumerate(headings):
        table.add_column(
            Text(printable(heading)),
            justify="right" if place else "left",
            overflow="ellipsis" if live else "fold",
            no_wrap=live,
            max_width=_LIVE_NAME_WIDTH if live and not place else None,
        )
    for row in rows:
        table.add_row(
            *(Text(printable(cell), style) for cell, style in zip_longest(row, styles, fillvalue=""))
        )
    return table
