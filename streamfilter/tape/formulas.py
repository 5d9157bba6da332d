"""What a series is, and how a table of their formulas becomes one compiled function."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from streamfilter.numerics.linking import Subroutine


class Trade(NamedTuple):
    """What a formula sees of a trade. A field that the tick lacks has its last value."""

    change: int  # ticks since the trade before; 0 where a session opens
    outcome: int  # the change in bins
    duration: float  # seconds since the trade before; 0 where a session opens
    opens_session: bool
    tick_size: float
    price: float
    size: float
    side: float
    bid: float
    ask: float
    bid_size: float
    ask_size: float
    bid2: float
    ask2: float
    bid2_size: float
    ask2_size: float


# The second argument is a record with a field for each entry of the table.
Formula = Callable[[Trade, Any], float]


class Series(NamedTuple):
    """A number after each trade, whose lags are covariates."""

    meaning: str
    formula: Formula
    needs: tuple[str, ...] = ()  # optional fields of a tick; it is 0 until each has had a value
    within_session: bool = False  # whether it is 0 at lags that reach past a session's start


class Tally(NamedTuple):
    """A number that formulas carry from trade to trade. It is not a covariate."""

    formula: Formula
    needs: tuple[str, ...] = ()


def _exact_inline(function: Callable[..., Any]) -> Any:
    return Subroutine(function, error_model="numpy", fastmath=False, forceinline=True)


def compile_formulas(entries: Mapping[str, Series | Tally]) -> Callable[[Trade, Any], None]:
    """Return a function for kernels that sets each field of a record to its formula's value, in order.

    Numba cannot inline a loop over functions, so the loop is written out, with one line for each entry:

        now.spread = spread(trade, now) if trade.bid and trade.ask else 0.0
    """
    lines = ["def apply_formulas(trade, now):"]
    for name, entry in entries.items():
        known = " and ".join(f"trade.{field}" for field in entry.needs)
        lines.append(f"now.{name} = {name}(trade, now)" + (f" if {known} else 0.0" if known else ""))
    scope = {name: _exact_inline(entry.formula) for name, entry in entries.items()}
    scope["__name__"] = __name__
    exec("\n    ".join(lines), scope)
    return _exact_inline(scope["apply_formulas"])  # type: ignore[no-any-return]
