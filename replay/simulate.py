"""The `replay simulate` command."""

from __future__ import annotations

import json
import sys
from contextlib import ExitStack
from itertools import cycle
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from replay.convert import write_ticks
from replay.flags import PATH_OR_URL, STANDARD_OUTPUT, Configuration
from replay.storage import Location, writing
from streamfilter.errors import InputError, SettingsError, nearest, printable
from streamfilter.messages import MAX_SYMBOL_LENGTH, parse_time

if TYPE_CHECKING:
    from streamfilter.config.settings import Settings

MAX_TRADES = 10_000_000  # of all symbols together, which are drawn in memory
_PAGE = 100_000
_SYMBOLS_SAID, _VALUES_SAID = 10, 8


def simulate(
    *,
    model: str | None = None,
    symbols: Annotated[str, Parameter(name=("--symbols", "--symbol"))] = "SIM",
    trades: int = 10_000,
    parameters: Annotated[list[str] | None, Parameter(name="--set", negative=())] = None,
    price: float = 100.0,
    tick_size: float | None = None,
    mean_wait: float = 1.0,
    start: str = "2024-01-02T14:30:00Z",
    out: Annotated[Location, PATH_OR_URL, Parameter(allow_leading_hyphen=True)] = STANDARD_OUTPUT,
    truth: Annotated[Location | None, PATH_OR_URL] = None,
    configuration: Configuration = Configuration(),  # noqa: B008
) -> None:
    """Draw ticks from a model with known parameters.

    Parameters
    ----------
    model
        A configured model's name, or a kind; by default the first configured. The symbols take several,
        separated by commas, in turn.
    symbols
        The symbols, separated by commas.
    trades
        How many for each symbol.
    parameters
        NAME=VALUE, once for each parameter to set. The others get plausible values.
    price
        The first price.
    tick_size
        Otherwise that of the settings, or 0.01.
    mean_wait
        The mean number of seconds between a symbol's trades.
    start
        The time of the first trade, in RFC 3339.
    out
        The file to write: .csv, .csv.gz, .jsonl, .jsonl.gz or .parquet; - is CSV on standard output.
    truth
        Write each symbol's model and parameters to this JSON file.
    """
    names, given, opening = _symbols(symbols, trades), _assignments(parameters or []), _time(start)
    if truth and truth.resolve() == out.resolve():
        raise InputError(f"--out and --truth are both {out}; give each its own file")
    import polars as pl

    from streamfilter.engine import simulation
    from streamfilter.engine.warmup import announcing_compiles

    settings, frames, truths = configuration.load(tick_size), [], {}
    with announcing_compiles(_tell), ExitStack() as stack:
        truth_file = stack.enter_context(writing(truth)) if truth else None
        for symbol, wanted in zip(names, cycle((model or "").split(",")), strict=False):
            own, name = _with_model(settings, symbol, wanted.strip())
            drawn = simulation.simulate(
                own, name, trades, parameters=given, symbol=symbol, seed=settings.seed,
                price=price, mean_wait=mean_wait, start=opening,
            )  # fmt: skip
            columns = {field: column for field, column in drawn.ticks.items() if field != "symbol"}
            frames.append(pl.DataFrame(columns).select(pl.lit(symbol).alias("symbol"), pl.all()))
            truths[symbol] = {"model": name, "parameters": drawn.parameters}
        ticks = pl.concat(frames, how="diagonal").sort("ts", maintain_order=True)
        if ticks["ts"][0] < 0:
            raise InputError("the trades would run past the year 2262; lower --mean-wait or --start")
        write_ticks(ticks.iter_slices(_PAGE), out)
        if truth_file:
            truth_file.write_text(json.dumps(truths, indent=2) + "\n", encoding="utf-8")
    _tell_truths(truths, trades)


def _symbols(text: str, trades: int) -> list[str]:
    symbols = list(dict.fromkeys(each.strip() for each in text.split(",")))
    if not all(0 < len(each) <= MAX_SYMBOL_LENGTH and each.isprintable() for each in symbols):
        raise InputError(f"each of --symbols must be 1 to {MAX_SYMBOL_LENGTH} printable characters")
    if not 0 < trades * len(symbols) <= MAX_TRADES:
        raise InputError(f"--trades times the number of symbols must be from 1 to {MAX_TRADES:,}")
    return symbols


def _assignments(items: list[str]) -> dict[str, float]:
    values = {}
    for item in items:
        name, _, value = item.rpartition("=")
        try:
            values[name.strip()] = float(value if name else "")
        except ValueError:
            raise InputError(f"--set takes NAME=NUMBER, not {item!r}") from None
    return values


def _time(text: str) -> int:
    try:
        time = parse_time(text)
    except ValueError as error:
        raise InputError(f"--start: {error}; write it as 2024-01-02T09:30:00-05:00") from None
    if not 0 <= time < 2**63:
        raise InputError("--start must be between the years 1970 and 2262")
    return time


def _with_model(settings: Settings, symbol: str, wanted: str) -> tuple[Settings, str]:
    """Return settings in which the symbol has the wanted model, and that model's name."""
    from msgspec import structs

    from streamfilter.models.registry import kinds, settings_type

    own = settings.symbols.get(symbol, settings)
    if not wanted or wanted in own.models:
        return settings, wanted or next(iter(own.models))
    if wanted not in kinds():
        raise SettingsError(
            f"no model or kind is named {wanted!r}; {nearest(wanted, [*own.models, *kinds()])}"
        )
    with_kind = structs.replace(own, models={wanted: settings_type(wanted)(kind=wanted)})
    return structs.replace(settings, symbols={symbol: with_kind}), wanted


def _tell_truths(truths: dict[str, Any], trades: int) -> None:
    for symbol, truth in list(truths.items())[:_SYMBOLS_SAID]:
        values = [f"{name} = {value:g}" for name, value in truth["parameters"].items()]
        rest = f" and {len(values) - _VALUES_SAID} more (see --truth)" if len(values) > _VALUES_SAID else ""
        _tell(f"{symbol}: {trades:,} trades from {truth['model']}: {', '.join(values[:_VALUES_SAID])}{rest}")


def _tell(line: str) -> None:
    print(printable(line), file=sys.stderr)
