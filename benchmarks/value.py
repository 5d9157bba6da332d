"""The value and the volatility beside the last price, the mid-quote, an EWMA and the realised kernel.

Each figure but the band is a ratio to the alternative. docs/value.md defines them.
"""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, starmap
from typing import Any

import numpy as np
import polars as pl
from msgspec.structs import replace
from scipy.stats import gmean

from benchmarks.common import sample_path
from replay.reading import read_frame
from streamfilter import Engine, load_settings
from tests.support import market_scores as scores
from tests.support.markets import MARKETS, Market, event_time, trade
from tests.support.tables import print_section

Ticks = dict[str, Any]

MOST_TRADES, BLENDED_TRADES, SEEDS = 60_000, 20_000, range(1, 21)
DESIGN = {
    name.partition("/")[2]: f"{name}.csv.gz"
    for name in (
        *("quoted/ibm-1990", "quoted/amzn-2012", "quoted/aig-2013", "quoted/xxx-2018"),
        *("clean/ibm-1999", "clean/ba-2008", "clean/es-2013", "clean/btc-2020"),
    )
}
HORIZONS = (60, 300)
NEW_YORK_CLOSE = 21 * 3600  # seconds after midnight UTC, in winter
HEADINGS = (
    *("trades", "mid", "band", "later mid", "later weighted mid"),
    *("QLIKE 60", "QLIKE 300", "variance", "QLIKE 60 with hindsight"),
)


def columns(frame: pl.DataFrame) -> Ticks:
    return {column.name: column.to_numpy() for column in frame}


def read(name: str, first: int = 0, count: int = MOST_TRADES) -> Ticks:
    """Return some trades of a set that was used in design."""
    return columns(pl.read_csv(sample_path(DESIGN[name]), infer_schema_length=None).slice(first, count))


def held_out() -> Iterator[tuple[str, Ticks]]:
    """Yield the sets that were first scored once the design was final."""
    frame = read_frame(sample_path("raw/sampleMultiTradeData.csv"), note=lambda _: None)
    for symbol in ("AAA", "BBB", "ETF"):
        yield f"{symbol}, 2014", columns(frame.filter(symbol=symbol).select("symbol", "ts", "price"))
    frame = read_frame(sample_path("raw/BTCUSDT-aggTrades-2026-01-01.csv"), note=lambda _: None)
    yield "BTC spot, 2026", columns(frame.select("symbol", "ts", "price"))
    yield "the rest of ba-2008", read("ba-2008", MOST_TRADES)


def measure(ticks: Ticks) -> list[float]:
    """Return a figure for each heading but the first."""
    found, by_quotes = scores.estimates(ticks), [np.nan] * 4
    if "bid" in ticks:
        later = scores.against_the_later_mid(ticks, scores.estimates(ticks, quoted=True))
        by_quotes = [*scores.against_the_mid(ticks, found), *later]
    losses = [scores.against_the_ewma(ticks, found, horizon) for horizon in HORIZONS]
    cheat = scores.with_hindsight(ticks, found, 60)
    return [*by_quotes, *losses, scores.against_the_kernel(ticks, found), cheat]


def cells(name: str, figures: Sequence[float]) -> list[str]:
    return [name, *("" if np.isnan(each) else f"{each:.3f}" for each in figures)]


def geometric_means(name: str, rows: Iterable[list[float]]) -> list[str]:
    """Pass over blanks. A column with a negative figure has no mean."""
    known = [column[~np.isnan(column)] for column in np.array(list(rows)).T]
    return cells(f"**{name}**", [gmean(each) if len(each) and each.min() > 0 else np.nan for each in known])


def real_rows() -> Iterator[list[str]]:
    design = {name: measure(read(name)) for name in DESIGN}
    yield from starmap(cells, design.items())
    yield geometric_means("used in design", design.values())

    # After the close this set has a few prints an hour, and only the empty windows between them are scored.
    ticks = pl.DataFrame(read("ibm-1999")).filter(pl.col("ts") // 10**9 % 86_400 < NEW_YORK_CLOSE)
    design["ibm-1999"] = measure(columns(ticks))
    yield cells("ibm-1999, until the close", design["ibm-1999"])
    yield geometric_means("used in design, until the close", design.values())

    fresh = {name: measure(ticks) for name, ticks in held_out()}
    yield from starmap(cells, fresh.items())
    yield geometric_means("held out", fresh.values())


def spread(figures: Sequence[float]) -> str:
    return f"{gmean(figures):.2f} ({min(figures):.2f} to {max(figures):.2f})"


def simulated_rows() -> Iterator[list[str]]:
    for name, market in MARKETS.items():
        runs = [trade(market, seed) for seed in SEEDS]
        yield [name, *map(spread, np.transpose([measure(ticks) for ticks in runs])[:-1])]
        if market.jump:
            found = [(ticks, scores.estimates(ticks)) for ticks in runs]
            losses = (
                spread([scores.against_the_ewma(*each, horizon, event_time(market)) for each in found])
                for horizon in HORIZONS
            )
            yield [f"{name}, but for the windows that hold it", *[""] * 4, *losses, ""]


def after_the_close_rows() -> Iterator[list[str]]:
    """Show what a low forecast gains where only empty windows are scored, and what it truly costs."""
    ticks = read("ibm-1999")
    ours = scores.estimates(ticks)["volatility[60]"] ** 2
    closed = ticks["ts"] // 10**9 % 86_400 > NEW_YORK_CLOSE + 180  # when the rush of late reports is over
    both = scores.windows(ticks, 60), scores.windows(ticks, 60, to_the_end=True)
    by_day = both[1].followed[~closed[both[1].before]].mean()
    others = {f"{share} of the day's": np.where(closed, share * by_day, ours) for share in (0.1, 0.01, 0.005)}
    for name, forecasts in ({"ours": ours} | others).items():
        yield cells(name, [each.loss_over_ewma(forecasts[each.before]) for each in both])


def allowance_rows() -> Iterator[list[str]]:
    """Add a share of the mean forecast so far. Until the jump, nothing tells these two markets apart."""
    for name, market in {"jump": MARKETS["jump"], "no jump": Market()}.items():
        losses: dict[float, list[float]] = {0: [], 0.3: [], 0.6: [], 1: []}
        for ticks in (trade(market, seed) for seed in SEEDS):
            found = scores.estimates(ticks)
            for horizon in HORIZONS:
                ours, scored = found[f"volatility[{horizon}]"] ** 2, scores.windows(ticks, horizon)
                so_far = np.nancumsum(ours) / np.arange(1, len(ours) + 1)
                for share, each in losses.items():
                    each.append(scored.loss_over_ewma((ours + share * so_far)[scored.before]))
        for share, each in losses.items():
            by_horizon = np.reshape(each, (-1, len(HORIZONS))).T
            figures = ((f"{gmean(ratios):.2f}", str(np.sum(ratios > 1))) for ratios in by_horizon)
            yield [name, f"{share:.0%}", *chain.from_iterable(figures)]


def default_set_rows() -> Iterator[list[str]]:
    """Compare the default models with and without this one."""
    settings = load_settings()
    others = replace(
        settings, models={name: each for name, each in settings.models.items() if name != "value"}
    )
    Engine(settings).process(read("btc-2020"))  # loads the kernels
    for name in DESIGN:
        ticks = read(name, count=BLENDED_TRADES)
        result, without = (
            Engine(each, timer=time.process_time).process(ticks) for each in (settings, others)
        )
        run = result.runs[-1]
        change = run.sheet.log_score[-1, 0] / without.runs[-1].sheet.log_score[-1, 0] - 1
        last = run.estimates()[-1].models
        gain = (last["value"].log_evidence - last["fm"].log_evidence) / len(ticks["ts"])
        cost = 1e6 * result.model_seconds["value"] / len(ticks["ts"])
        yield [name, f"{change:+.2%}", f"{gain:+.3f}", f"{cost:.1f}"]


def main() -> None:
    print_section("Real trades; the bold rows are geometric means", HEADINGS, real_rows())
    print_section(f"Simulated markets, over {len(SEEDS)} seeds", HEADINGS[:-1], simulated_rows())
    headings = ("forecast after the close", "as scored", "with every window")
    print_section("QLIKE 60 on ibm-1999", headings, after_the_close_rows())
    headings = ("trades", "allowance", "QLIKE 60", "seeds above 1", "QLIKE 300", "seeds above 1")
    print_section(f"A larger allowance for jumps, over {len(SEEDS)} seeds", headings, allowance_rows())
    headings = ("trades", "change in the blend's log loss", "log evidence over fm's, a trade", "µs a trade")
    print_section("In the default set", headings, default_set_rows())


if __name__ == "__main__":
    main()
