"""Whether a column splits a symbol's prices into separate series.

Take the rows in time order. Where the column returns to an earlier value, compare the price with the row
before, which has another value, and with the last row that had this value. If the column is a venue or a
broker, the row before is the nearer. If it names an instrument, the row before is far away every time.
"""

from __future__ import annotations

import polars as pl

from replay.reading.time.zones import HOUR

_FAR = 4  # times as far from the row before as from the value's own last row
_MANY = 20  # returns, beyond which a lower share of far ones will do: the column may be half of a name
_LEAP, _OVERNIGHT_LEAP = 0.05, 0.35  # as shares of the price
# Buys and sells are two series too, a spread apart.
_SIDE_WORDS = r"(?i)^(b|s|a|buy\w*|sell\w*|.*bid|.*ask|offer|t|f|true|false|y|n|yes|no|[-+]?[012]?(\.0)?)$"
_WIDEST_SPREAD = 0.01


def interleaves(rows: pl.DataFrame) -> bool:
    """Whether, within a symbol, `label` returns to a value that it had left."""
    label = pl.col("label")
    runs = (label.ne_missing(label.shift()).sum() > label.n_unique()).over("symbol")
    return bool(_in_order(rows.drop_nulls("label")).select(runs.any()).item())


def find_split(rows: pl.DataFrame, *, leaps_count: bool = True) -> str | None:
    """Describe two prices that show `label` to split a symbol. `rows` also have `ts` and `price`.

    If `leaps_count`, a series that begins where another ends is found too, provided it is far away.
    """
    price, label = pl.col("price"), pl.col("label")
    # A value that comes once says nothing, unless its price is nowhere near the others.
    usual = price.median().over("symbol")
    is_remote = (price - usual).abs() > _OVERNIGHT_LEAP * pl.min_horizontal(price, usual)
    is_short = pl.len().over("symbol") < _MANY
    rows = rows.with_columns(repeats=pl.len().over("symbol", "label") > 1)
    rows = _in_order(rows.filter(pl.col("repeats") | (is_remote & is_short)))
    if rows["label"].n_unique() < 2 or _is_measure(rows):
        return None
    rows = rows.with_columns(
        before=price.shift().over("symbol"),
        label_before=label.shift().over("symbol"),
        wait=pl.col("ts").diff().over("symbol"),
        own=price.diff().abs().over("symbol", "label"),
    )
    own, gap = pl.col("own"), (price - pl.col("before")).abs()
    step = own.filter(own > 0).quantile(0.25, "lower").over("symbol").fill_null(0)
    rows = rows.with_columns(step=step).filter(label.ne_missing(pl.col("label_before")) & gap.is_not_null())

    # An order's id stays at one price, as does anything computed from it, so standing still says less.
    is_wide = (gap > _LEAP * price) | (
        (gap > _WIDEST_SPREAD * price) & (gap > _MANY * _last_digit(rows["price"]))
    )
    returns = rows.filter((own > 0) | ((own == 0) & is_wide & (label.n_unique() <= 8)))
    far = gap > _FAR * pl.max_horizontal(own, "step")
    if rows["label"].str.contains(_SIDE_WORDS).all():
        far &= gap > _WIDEST_SPREAD * price
    often = (far.sum() >= _MANY) & (far.mean() >= 0.4)
    is_vast = is_wide & (gap > _MANY * pl.max_horizontal(own, "step")) & (own > 0)
    mostly = ((far.sum() >= 2) | is_vast) & (far.mean() >= 0.6)
    found = returns.filter(far & (mostly | often.over("symbol")))
    if found.is_empty() and leaps_count:
        least = pl.when(pl.col("wait") < HOUR).then(_LEAP).otherwise(_OVERNIGHT_LEAP)
        leaps = (gap > least * pl.min_horizontal(price, "before")) & (gap > _MANY * pl.col("step"))
        leaps &= pl.col("repeats")
        found = rows.filter(leaps & (pl.col("step") > 0) & own.is_null() & (leaps.mean() >= 0.5))
    if found.is_empty():
        return None
    row = found.row(0, named=True)
    first, second = (repr((row[name] or "")[-60:]) for name in ("label_before", "label"))
    return f"{row['symbol']} is at {row['before']:.10g} with {first} and at {row['price']:.10g} with {second}"


def _in_order(rows: pl.DataFrame) -> pl.DataFrame:
    return rows if rows["ts"].is_sorted() else rows.sort("ts", maintain_order=True)


def _last_digit(prices: pl.Series) -> float:
    return next((10.0**-places for places in range(9) if (prices.round(places) == prices).all()), 1e-9)


def _is_measure(rows: pl.DataFrame) -> bool:
    """Whether the labels are amounts, such as a midpoint or a turnover, which follow the price."""
    numbers = rows["label"].str.replace(",", ".").cast(pl.Float64, strict=False)
    if numbers.null_count() > rows["label"].null_count():
        return False
    near_price = ((numbers / rows["price"] - 1).abs() < 0.1).sum() > 0.9 * numbers.count()
    return near_price or ((numbers % 1 != 0).any() and numbers.n_unique() > max(8, rows.height / 20))
