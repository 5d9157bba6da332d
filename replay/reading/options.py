"""The flags that every command which reads files shares."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Annotated, Literal

from cyclopts import Parameter

from streamfilter.errors import InputError
from streamfilter.feeds.feed import TimeUnit


@Parameter(name="*", group="Reading")
@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read files of trades. What is left out is recognised from each file's content."""

    symbol: str | None = None
    """The symbol of a file that names none or one. Among several, the one to keep."""

    symbols: str | None = None
    """Keep only these symbols, separated by commas."""

    tick_size: float | None = None
    """The tick size of every trade, instead of inferring it."""

    date: str | None = None
    """YYYY-MM-DD, for a file with only times of day. YYYY-MM serves one with days of the month."""

    tz: str | None = None
    """The IANA zone, such as America/New_York, of local times in the files and in these flags."""

    limit: int | None = None
    """Stop after this many trades."""

    start: Annotated[str | None, Parameter(name="--from")] = None
    """Keep trades from this date or time on, such as 2024-03-01 or 2024-03-01T09:30."""

    end: Annotated[str | None, Parameter(name="--to")] = None
    """Keep trades before this time, or to the end of this date."""

    hours: str | None = None
    """Keep trades within these local hours of each day, such as 09:30-16:00."""

    quotes: str | None = None
    """A file, folder or glob of quotes to match with the trades by time, or a LOBSTER book file."""

    quote_lag: float = 0.0
    """Seconds by which a quote must precede a trade to be matched with it."""

    sign: bool | None = None
    """Give a side to trades that lack one, by the Lee-Ready rule. On when quotes are matched."""

    columns: str | None = None
    """What the columns hold: by name or number (price=Last,time=2), or all in order (day,time,-,price)."""

    quote_columns: str | None = None
    """What the columns of the quotes hold, written as for --columns."""

    trade_kinds: str | None = None
    """More values that mean a trade in a column that gives the kind of row, separated by commas."""

    merge: Annotated[bool, Parameter(negative=())] = False
    """Take a symbol's rows for one instrument, even where a column or the files split their prices."""

    time_unit: TimeUnit | None = None
    """The unit of a numeric time, since 1970 or since midnight."""

    price_scale: float | None = None
    """Divide prices and quotes by this, such as 10000."""

    fractions: Literal[8, 32, 64] | None = None
    """What the end of a price such as 110'165 counts: 8ths, 32nds or 64ths."""

    night_from: str | None = None
    """For rows dated by trading day: the time, such as 21:00, from which they are of the evening before."""

    day_first: Annotated[bool | None, Parameter(negative="--month-first")] = None
    """Whether 03/04/2024 is 3 April or March 4."""

    repeated_hour: Literal["first", "second"] | None = None
    """Which of the two is meant when the clocks go back and the order of the rows does not tell."""

    decimal: Literal["point", "comma"] | None = None
    """The decimal mark."""

    delimiter: str | None = None
    """The character between cells, or "tab" or "space"."""

    encoding: str | None = None
    """The encoding of text that is not Unicode, such as cp1251."""

    max_expansion: float = 250.0
    """Refuse an archive that expands to more than this many times its size, and beyond 32 MiB."""

    def __post_init__(self) -> None:
        for name in ("tick_size", "price_scale", "max_expansion", "limit"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"--{name.replace('_', '-')} must be a number above zero, not {value}")
        if not 0 <= self.quote_lag <= 3600:
            raise InputError(f"--quote-lag must be from 0 to 3600 seconds, not {self.quote_lag}")
        if self.night_from and not re.fullmatch(r"(1[2-9]|2[0-3]):[0-5]\d|24:00", self.night_from):
            raise InputError(f"--night-from must be a time from 12:00 to 24:00, not {self.night_from}")
        for name in ("symbol", "symbols"):
            if getattr(self, name) is not None and not getattr(self, name).strip(", "):
                raise InputError(f"--{name} is empty")
