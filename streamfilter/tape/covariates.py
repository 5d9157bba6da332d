"""Covariates by name, and the design matrices that hold them.

`name[k]` is a series k trades before the one being explained, `name@move[k]` is the series at the k-th
last price move (the thesis's activity time), `name[j:k]` is the sum over lags j to k, and `a*b` is a
product of two such terms.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from streamfilter.errors import nearest
from streamfilter.numerics.compile import Floats, Integers, Singles, exact_kernel, kernel, subroutine
from streamfilter.numerics.program import Call, make
from streamfilter.tape.scenarios import FIRST_SIZE, SIZES, WAITS
from streamfilter.tape.series import COLUMNS, SERIES
from streamfilter.tape.trades import MAX_LAG, MOVE_ROW, SESSION_MOVES, SESSION_TRADES, TRADE_ROW, Past, Trades

_TERM = re.compile(r"\s*(\w+)(@move)?\[(\d{1,6})(?::(\d{1,6}))?\]\s*", re.ASCII)
# Known when a trade is explained, though not when it is forecast.
_GIVEN = ("log_duration", "zero_duration", "log_size")
_LOG_DURATION, _ZERO_DURATION, _LOG_SIZE = (COLUMNS[name] for name in _GIVEN)
_SIGN = COLUMNS["sign"]


class Term(NamedTuple):
    """One series, summed over the lags from `lag` to `last_lag`."""

    column: int
    lag: int
    last_lag: int
    in_moves: bool
    within_session: bool


# Kernels take a design's distinct terms as records, and each covariate as the two terms that it multiplies.
_TERM_RECORD = np.dtype([(name, np.int64) for name in Term._fields])
_PAIR_RECORD = np.dtype([("left", np.uint32), ("right", np.uint32)])
Records = Any


@lru_cache(maxsize=4096)
def parse(covariate: str, given_sign: bool = False) -> tuple[Term, ...]:
    """Return the one or two terms of a covariate, or raise ValueError."""
    factors = covariate.split("*")
    if len(factors) > 2:
        raise ValueError(f"{covariate!r} is a product of more than two terms")
    return tuple(_parse_term(factor, given_sign) for factor in factors)


def _parse_term(text: str, given_sign: bool) -> Term:
    match = _TERM.fullmatch(text)
    if match is None:
        examples = [f"{name}[1]" for name in SERIES]
        raise ValueError(f"{text!r} is not of the form name[lag]; {nearest(text, examples)}")
    name, in_moves, lag, last_lag = match[1], bool(match[2]), int(match[3]), int(match[4] or match[3])
    if name not in SERIES:
        raise ValueError(f"there is no covariate {name!r}; {nearest(name, SERIES)}")
    if last_lag > MAX_LAG:
        raise ValueError(f"{text!r} is beyond the longest lag, {MAX_LAG}")
    if match[4] and not 1 <= lag <= last_lag:
        raise ValueError(f"{text!r} is not a rising range of lags from 1 or more")
    if lag == 0 and (in_moves or not (name in _GIVEN or (given_sign and name == "sign"))):
        raise ValueError(f"{text!r} would look ahead; lag 0 is only for {', '.join(_GIVEN)}")
    return Term(COLUMNS[name], lag, last_lag, in_moves, SERIES[name].within_session)


def needed_fields(covariates: Iterable[str] | None) -> frozenset[str]:
    """Return the optional tick fields that these covariates are made from."""
    series = list(SERIES.values())
    terms = [term for covariate in covariates or () for term in parse(covariate, given_sign=True)]
    return frozenset(field for term in terms for field in series[term.column].needs)


@lru_cache(maxsize=256)
def _plan(covariates: tuple[str, ...], given_sign: bool) -> tuple[Records, Records, tuple[int, int, int]]:
    """Return the terms, the pairs and the counts of scenarios, which every symbol's design shares."""
    parsed = [parse(covariate, given_sign) for covariate in covariates]
    terms = list(dict.fromkeys(term for covariate in parsed for term in covariate))
    # A lone term is multiplied by the constant 1, which follows the terms.
    pairs = [(*map(terms.index, covariate), len(terms))[:2] for covariate in parsed]
    given = {term.column for term in terms if term.lag == 0}
    scenarios = (
        2 if _SIGN in given else 1,
        WAITS if given & {_LOG_DURATION, _ZERO_DURATION} else 1,
        SIZES if _LOG_SIZE in given else 1,
    )
    return np.array(terms, dtype=_TERM_RECORD), np.array(pairs, dtype=_PAIR_RECORD), scenarios


class Design:
    """Evaluates a list of covariates for trades that have happened, and for the one to come.

    A covariate at lag 0 is unknown for the trade to come, so that trade has one row for each scenario of
    its direction (down, up), waiting time and size, as far as the covariates depend on them.
    """

    def __init__(self, covariates: Sequence[str], given_sign: bool = False) -> None:
        self.names = tuple(covariates)
        self._terms, self._pairs, self.scenarios = _plan(self.names, given_sign)
        self._values = np.ones(len(self._terms) + 1, dtype=np.float32)

    def observed(self, trades: Trades, leading: int = 0) -> Singles:
        """Return (trades, leading + covariates). The leading columns are zeros for the caller to fill."""
        return self.at_cursors(trades.past, len(trades), leading)

    def at_cursors(self, past: Past, count: int, leading: int = 0) -> Singles:
        """Return the rows of the trades at the first `count` cursors."""
        rows, call = self.observing(past, count, leading)
        make(call)
        return rows

    def upcoming(self, trades: Trades) -> Singles:
        """Return (trades, scenarios, covariates) for the trade after each, with the size varying fastest."""
        rows, call = self.looking_ahead(trades)
        make(call)
        return rows

    def observing(self, past: Past, count: int, leading: int) -> tuple[Singles, Call]:
        """Return room for what `at_cursors` returns, and the call that fills it."""
        rows = np.zeros((count, leading + len(self.names)), dtype=np.float32)
        return rows, (_fill_observed, *past, self._terms, self._pairs, self._values, rows)

    def looking_ahead(self, trades: Trades) -> tuple[Singles, Call]:
        """Return room for what `upcoming` returns, and the call that fills it."""
        rows = np.empty((len(trades), math.prod(self.scenarios), len(self.names)), dtype=np.float32)
        arrays = (self._terms, self._pairs, self._values)
        return rows, (_fill_upcoming, *trades.past, trades.outlook, *arrays, *self.scenarios[1:], rows)


@subroutine
def _look_up(
    trades: Singles, moves: Singles, cursor: Integers, terms: Records, ahead: bool, values: Singles
) -> None:
    """Fetch each term's value, except those at lag 0 of a trade that is still ahead."""
    for index in range(len(terms)):
        term = terms[index]
        column, in_moves, last = term.column, term.in_moves, term.last_lag
        if term.within_session:
            last = min(last, cursor[SESSION_MOVES if in_moves else SESSION_TRADES])
        total = np.float32(0)
        for back in range(max(term.lag, ahead), last + 1):
            total += (
                moves[cursor[MOVE_ROW] - back, column]
                if in_moves
                else trades[cursor[TRADE_ROW] - back, column]
            )
        values[index] = total


@subroutine
def _multiply(values: Singles, pairs: Records, out: Singles) -> None:
    for index in range(len(pairs)):
        out[index] = values[pairs[index].left] * values[pairs[index].right]


@kernel
def _fill_observed(
    trades: Singles,
    moves: Singles,
    cursors: Integers,
    terms: Records,
    pairs: Records,
    values: Singles,
    rows: Singles,
) -> None:
    for row in range(len(rows)):
        _look_up(trades, moves, cursors[row], terms, False, values)
        _multiply(values, pairs, rows[row, rows.shape[1] - len(pairs) :])


@exact_kernel
def _suppose(column: int, rising: int, wait: float, log_size: float) -> float:
    if column == _SIGN:
        return 2.0 * rising - 1.0
    if column == _LOG_SIZE:
        return log_size
    return math.log1p(wait) if column == _LOG_DURATION else 1.0 * (wait == 0)


@kernel
def _fill_upcoming(
    trades: Singles,
    moves: Singles,
    cursors: Integers,
    outlook: Floats,
    terms: Records,
    pairs: Records,
    values: Singles,
    waits: int,
    sizes: int,
    rows: Singles,
) -> None:
    for row in range(len(rows)):
        _look_up(trades, moves, cursors[row + 1], terms, True, values)
        for scenario in range(rows.shape[1]):
            wait, log_size = (
                outlook[row, scenario // sizes % waits],
                outlook[row, FIRST_SIZE + scenario % sizes],
            )
            for index in range(len(terms)):
                if terms[index].lag == 0:
                    values[index] = _suppose(terms[index].column, scenario // (waits * sizes), wait, log_size)
            _multiply(values, pairs, rows[row, scenario])
