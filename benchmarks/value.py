"""The value and the volatility beside the last price, the mid-quote, an EWMA and the realised kernel.

Each figure but the band is a ratio to the alternative. docs/value.md defines them.
"""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from benchmarks.common import sample_path
from streamfilter import Engine, load_settings
from tests.support import market_scores as scores
from tests.support.markets import MARKETS, event_time, trade
from tests.support.tables import print_section

Ticks = dict[str, Any]

MOST_TRADES = 60_000
DESIGN = (
    "quoted/ibm-1990",
    "quoted/amzn-2012",
    "quoted/aig-2013",
    "clean/ibm-1999",
    "clean/es-2013",
    "clean/btc-2020",
)
HELD_OUT = ("quoted/xxx-2018", "clean/ba-2008")
HEADINGS = ("trades", "mid", "band", "later mid", "later weighted mid", "QLIKE 60", "QLIKE 300", "variance")


def read(name: str) -> Ticks:
    """Return the first trades of a file."""
    frame = pl.read_csv(sample_path(f"{name}.csv.gz"), infer_schema_length=None).head(MOST_TRADES)
    return {column.name: column.to_numpy() for column in frame}


def measure(ticks: Ticks, without: int | None = None) -> list[float]:
    """Return a figure for each heading but the first."""
    found, by_quotes = scores.estimates(ticks), [np.nan] * 4
    if "bid" in ticks:
        later = scores.against_the_later_mid(ticks, scores.estimates(ticks, quoted=True))
        by_quotes = [*scores.against_the_mid(ticks, found), *later]
    losses = [scores.against_the_ewma(ticks, found, horizon, without) for horizon in (60, 300)]
    return [*by_quotes, *losses, scores.against_the_kernel(ticks, found)]


def cells(name: str, figures: Sequence[float]) -> list[str]:
    return [name, *("" if np.isnan(each) else f"{each:.3f}" for each in figures)]


def geometric_means(name: str, rows: Sequence[list[float]]) -> list[str]:
    return cells(f"**{name}**", np.exp(np.nanmean(np.log(rows), axis=0)).tolist())


def real_rows() -> Iterator[list[str]]:
    figures = {name: measure(read(name)) for name in (*DESIGN, *HELD_OUT)}
    for title, names in (("used in design", DESIGN), ("held out", HELD_OUT)):
        yield from (cells(name.partition("/")[2], figures[name]) for name in names)
        yield geometric_means(title, [figures[name] for name in names])
    yield geometric_means("all", list(figures.values()))


def simulated_rows() -> Iterator[list[str]]:
    for name, market in MARKETS.items():
        ticks = trade(market)
        yield cells(name, measure(ticks))
        if market.jump:
            yield cells(f"{name}, but for the windows that hold it", measure(ticks, event_time(market)))


def cost_rows() -> Iterator[list[str]]:
    settings = load_settings(models={"fm": {}, "value": {}})
    Engine(settings).process(read(DESIGN[-1]))
    for name in DESIGN:
        ticks = read(name)
        seconds = Engine(settings, timer=time.process_time).process(ticks).model_seconds
        cost = 1e6 * seconds["value"] / len(ticks["ts"])
        yield [name.partition("/")[2], f"{cost:.1f}", f"{seconds['value'] / seconds['fm']:.2f}"]


def main() -> None:
    print_section("Real trades; the bold rows are geometric means", HEADINGS, real_rows())
    print_section("Simulated markets", HEADINGS, simulated_rows())
    print_section("CPU time of the value model", ("trades", "µs a trade", "over fm's"), cost_rows())


if __name__ == "__main__":
    main()
