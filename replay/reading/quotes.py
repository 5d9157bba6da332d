"""Matching trades with quotes by time, and telling which side was the aggressor.

Sides follow Lee and Ready (1991), "Inferring trade direction from intraday data": a trade above the
midpoint is a buy and one below it a sell; any other takes the direction of the last change in price.
The midpoint is that of the last quote strictly before the trade, because a quote with the trade's own
timestamp is often its consequence.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import polars as pl

from replay.reading.chunks import BOOK
from replay.reading.external_sort import ORDER
from replay.reading.time.zones import HOUR

# Twice the midpoint that prevailed before a trade.
_PRIOR = "prior"
# An older quote is the previous day's.
MAX_QUOTE_AGE = 4 * HOUR
# A symbol, its last price, and the direction of its last change.
LastPrice = tuple[str | None, float | None, float | None]


class QuoteMatcher:
    """Gives each trade the last quote at or before it, holding one page of quotes at a time."""

    def __init__(
        self, quotes: Iterable[pl.DataFrame], fields: list[str], lag: int, *, by_symbol: bool, keep_own: bool
    ) -> None:
        self._pages = iter(quotes)
        self._fields = fields
        self._lag = lag
        self._keep_own = keep_own
        self._by = ["symbol"] if by_symbol else None
        self._held = pl.DataFrame(
            schema={"symbol": pl.String, "at": pl.Int64} | dict.fromkeys(fields, pl.Float64)
        )
        self._complete_before: int | None = -(2**63)
        self.unmatched = 0

    def match(self, trades: pl.DataFrame) -> pl.DataFrame:
        """Take the next trades in time order."""
        own = [trades[field] for field in BOOK if field in trades and self._keep_own]
        trades = trades.drop(BOOK, strict=False).with_columns(at=pl.col(ORDER) - self._lag)
        parts = []
        while self._complete_before is not None and trades["at"][-1] >= self._complete_before:
            if ready := trades["at"].search_sorted(self._complete_before, "left"):
                parts.append(self._joined(trades[:ready]))
            trades = trades[ready:]
            self._load(self._complete_before)
        matched = pl.concat([*parts, self._joined(trades)])
        matched = matched.with_columns(
            each.fill_null(matched[each.name]) if each.name in matched else each for each in own
        )
        self.unmatched += matched.select((pl.col("bid").is_null() & pl.col("ask").is_null()).sum()).item()
        return matched.drop("at")

    def _load(self, passed: int) -> None:
        page = next(self._pages, None)
        self._complete_before = None if page is None else page[ORDER][-1]
        if page is None:
            return
        # Trades still to come need each symbol's last quote before that moment, and its last at it.
        kept = self._held.filter(pl.struct("symbol", pl.col("at") == passed).is_last_distinct())
        fields = (pl.when(pl.col(name) > 0).then(pl.col(name)) for name in self._fields if name in page)
        self._held = pl.concat([kept, page.select("symbol", *fields, at=ORDER)], how="diagonal")

    def _joined(self, trades: pl.DataFrame) -> pl.DataFrame:
        quotes = self._held if self._by else self._held.drop("symbol")
        prior = quotes.select(*self._by or (), pl.col("at") + 1, _twice_midpoint().alias(_PRIOR))
        for table in (quotes, prior):
            trades = trades.join_asof(
                table, on="at", by=self._by, tolerance=MAX_QUOTE_AGE, check_sortedness=False
            )
        return trades


class WholeQuotes:
    """Completes quotes that give only what has changed, from each symbol's earlier ones."""

    def __init__(self) -> None:
        self._last = pl.DataFrame()

    def fill(self, quotes: pl.DataFrame) -> pl.DataFrame:
        both = pl.concat([self._last, quotes], how="diagonal")
        both = both.with_columns(pl.col(each).forward_fill().over("symbol") for each in BOOK if each in both)
        carried, self._last = self._last.height, both.filter(pl.col("symbol").is_last_distinct())
        return both[carried:]


class Signer:
    """Fills in missing sides, remembering each symbol's last price and direction between chunks."""

    def __init__(self, memory: Sequence[LastPrice] = ()) -> None:
        schema = {"symbol": pl.String, "price": pl.Float64, "direction": pl.Float64}
        self._last = pl.DataFrame(memory, schema, orient="row")

    def memory(self) -> list[LastPrice]:
        """Return what another signer needs to carry on."""
        return self._last.rows()

    def sign(self, trades: pl.DataFrame) -> pl.DataFrame:
        price = pl.col("price")
        direction = pl.lit(self._tick_rule(trades))
        if _PRIOR in trades or {"bid", "ask"} <= set(trades.columns):
            excess = 2 * price - (pl.col(_PRIOR) if _PRIOR in trades else _twice_midpoint())
            # The sum of two doubles can miss twice their decimal midpoint by a rounding.
            direction = pl.when(excess.abs() > 1e-12 * price).then(excess.sign()).otherwise(direction)
        side = pl.when(direction > 0).then(pl.lit("buy")).when(direction < 0).then(pl.lit("sell"))
        return trades.with_columns(side=pl.coalesce("side", side) if "side" in trades else side)

    def _tick_rule(self, trades: pl.DataFrame) -> pl.Series:
        stands = pl.col("price") > 0
        if "correction" in trades:
            stands &= pl.col("correction").fill_null(0).is_between(0, 2)
        prices = pl.concat(
            [self._last, trades.select("symbol", pl.when(stands).then("price"))], how="diagonal"
        )
        price = pl.col("price").forward_fill()
        moves = pl.when(price.diff() != 0).then(price.diff().sign()).otherwise("direction").forward_fill()
        prices = prices.with_columns(price.over("symbol"), direction=moves.over("symbol"))
        carried, self._last = self._last.height, prices.filter(pl.col("symbol").is_last_distinct())
        return prices["direction"][carried:]


def _twice_midpoint() -> pl.Expr:
    bid, ask = pl.col("bid"), pl.col("ask")
    return pl.when((bid > 0) & (bid <= ask) & ask.is_finite()).then(bid + ask)
