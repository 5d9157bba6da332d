"""The published value and volatility against what a desk would use instead. docs/value.md has the method."""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter

from replay.running.columns import gather_columns
from streamfilter import Engine, load_settings

UNSCORED, SHORTEST_SESSION, AHEAD = 1000, 200, 50  # trades
QUOTES = ("bid", "ask", "bid_size", "ask_size")
_SPANS = (10, 15, 20, 30, 45, 65, 100, 150, 220, 330, 500)
_EWMA_STEPS, _EWMA_HALF_LIVES = (15, 10, 5), (600, 60, 180, 1800, 7200)  # seconds
_FEWEST_WINDOWS = 40
_LATER, _LONGEST_WAIT = np.array([30, 120, 480, 1920]), 600  # seconds
_FLOOR = 0.02  # of the mean, for a variance whose log is taken


def estimates(ticks, quoted=False, **settings):
    """Return the value model's columns for one symbol's ticks, by default with the quotes withheld."""
    given = {name: column for name, column in ticks.items() if quoted or name not in QUOTES}
    result = Engine(load_settings(models={"value": {}}, spike_filter=False, **settings)).process(given)
    assert (result.rejects, result.faults) == ([], [])
    return gather_columns([run.columns(parameters=False) for run in result.runs])


def _session_numbers(ticks):
    return np.cumsum(np.diff(ticks["ts"], prepend=ticks["ts"][0]) >= 3600 * 10**9)


def sessions(ticks, first=0):
    """Return a slice for each session that is long enough, from this trade on."""
    bounds = [
        first,
        *(first + 1 + np.flatnonzero(np.diff(_session_numbers(ticks)[first:]))),
        len(ticks["ts"]),
    ]
    return [slice(start, stop) for start, stop in pairwise(bounds) if stop - start >= SHORTEST_SESSION]


def against_the_mid(ticks, found):
    """Return the value's squared error over the last price's, and the share of mids within its 95% band."""
    mid = (ticks["bid"] + ticks["ask"]) / 2
    rows = UNSCORED + np.flatnonzero(np.isfinite(mid[UNSCORED:]))
    ours, last = (found["value.mean"] - mid)[rows], (ticks["price"] - mid)[rows]
    return ours @ ours / (last @ last), np.mean(np.abs(ours) < 1.96 * found["value.sd"][rows])


def against_the_later_mid(ticks, found):
    """Return the value's squared error for a later mid, over the mid's and the weighted mid's."""
    bid, ask, session = ticks["bid"], ticks["ask"], _session_numbers(ticks)
    mid = (bid + ask) / 2
    weighted = bid + (ask - bid) / (1 + ticks["ask_size"] / ticks["bid_size"]) if "bid_size" in ticks else mid
    errors = np.array([found["value.mean"], mid, weighted])[:, :-AHEAD] - mid[AHEAD:]
    scored = np.isfinite(errors.sum(axis=0)) & (session[AHEAD:] == session[:-AHEAD])
    scored[:UNSCORED] = False
    ours, *others = (errors[:, scored] ** 2).sum(axis=1)
    return tuple(ours / each for each in others)


def realised_kernel(ticks, session):
    """Parzen's kernel, with the bandwidth of Barndorff-Nielsen, Hansen, Lunde and Shephard (2009)."""
    prices, times = ticks["price"][session], ticks["ts"][session]
    changes = np.diff(prices)
    count, squares = len(changes), changes @ changes
    stride = int(np.clip(count * 300e9 / (times[-1] - times[0]), 5, count // 10))
    every_five_minutes = count * np.mean((prices[stride:] - prices[:-stride]) ** 2) / stride
    noise_ratio = squares / (2 * np.count_nonzero(changes)) / every_five_minutes
    lags = np.arange(1, 1 + min(np.ceil(3.5134 * noise_ratio**0.4 * count**0.6), count // 4), dtype=int)
    reach = lags / (len(lags) + 1)
    parzen = 2 * (1 - reach) ** 3 - 8 * np.maximum(0.5 - reach, 0) ** 3
    return squares + 2 * parzen @ [changes[lag:] @ changes[:-lag] for lag in lags]


def against_the_kernel(ticks, found):
    """Return the growth of the integrated variance over the sum of the sessions' realised kernels."""
    days = sessions(ticks, UNSCORED)
    grown = sum(np.ptp(found["integrated_variance"][day]) for day in days)
    return grown / sum(realised_kernel(ticks, day) for day in days)


def _variance_by_trade(ticks, to_the_end=False):
    """Return pre-averaged squares for the shortest span that agrees with the kernels, and that span.

    A session's last trades have none, unless `to_the_end` has the price rest after them.
    """
    days = sessions(ticks)
    kernels = sum(realised_kernel(ticks, day) for day in days)
    for span in _SPANS:
        weights, variances = np.bartlett(span + 2)[1:-1], np.full(len(ticks["ts"]), np.nan)
        for day in (day for day in days if day.stop - day.start > span + 1):
            averaged = np.convolve(np.diff(ticks["price"][day]), weights, "valid")
            variances[day][1 : len(averaged) + 1] = averaged**2 / (weights @ weights)
        if np.nansum(variances) <= 1.2 * kernels:
            break
    for day in days if to_the_end else ():
        variances[day][1:] = np.convolve(np.diff(ticks["price"][day]), weights)[span - 1 :] ** 2
        variances[day] /= weights @ weights
    return variances, span


def _ewma_rates(ticks, seconds, origins):
    """Return (origins, averages): the variance a second by each exponential average of squared returns."""
    columns = []
    for step, half_life in product(_EWMA_STEPS, _EWMA_HALF_LIVES):
        grids = [np.arange(seconds[day][0], seconds[day][-1], step) for day in sessions(ticks)]
        sampled = [ticks["price"][np.searchsorted(seconds, grid, "right") - 1] for grid in grids]
        squares = np.concatenate([np.diff(prices) ** 2 / step for prices in sampled])
        own, slowest = (
            np.divide(*lfilter([1], [1, -(0.5 ** (step / life))], [squares, np.ones(len(squares))]))
            for life in (half_life, max(_EWMA_HALF_LIVES))
        )
        latest = np.searchsorted(np.concatenate([grid[1:] for grid in grids]), origins + 1e-6) - 1
        columns.append(np.maximum(own, _FLOOR * slowest + 1e-18)[latest])
    return np.column_stack(columns)


class Windows(NamedTuple):
    """One for each minute that is scored."""

    before: np.ndarray  # the last trade before it
    after: np.ndarray  # the first trade on which its variance does not depend
    followed: np.ndarray  # its variance
    ewma: np.ndarray  # the forecast of whichever EWMA had so far had the least loss

    def loss_over_ewma(self, forecasts):
        least = np.maximum(self.followed, _FLOOR * self.followed.mean())
        both = np.array([forecasts, self.ewma])
        ours, theirs = (self.followed / both + np.log(both / least) - 1).sum(axis=1)
        return ours / theirs


def windows(ticks, horizon, without=None, to_the_end=False):
    """`without` is a nanosecond: windows whose variance depends on the next trade after it are left out."""
    seconds, (by_trade, span) = (ticks["ts"] - ticks["ts"][0]) / 1e9, _variance_by_trade(ticks, to_the_end)
    starts = [np.arange(seconds[day][0] + 300, seconds[day][-1] - horizon, 60) for day in sessions(ticks)]
    origins = np.concatenate(starts)
    before, last = np.searchsorted(seconds, [origins, origins + horizon], "right") - 1
    followed = np.array([by_trade[a + 1 : b + 1].sum() for a, b in zip(before, last, strict=True)])
    origins, before, last, followed = (
        each[np.isfinite(followed)] for each in (origins, before, last, followed)
    )

    candidates = horizon * _ewma_rates(ticks, seconds, origins)
    record = np.cumsum(followed[:, None] / candidates + np.log(candidates), axis=0)
    known_at = np.maximum(origins + horizon, seconds.take(last + span, mode="clip"))
    known = np.searchsorted(known_at, origins, "right")
    ewma = candidates[np.arange(len(origins)), np.where(known > 0, record[known - 1].argmin(axis=1), 0)]

    scored = before >= UNSCORED
    if without is not None:
        event = np.searchsorted(ticks["ts"], without)
        scored &= (event <= before) | (last + span <= event)
    return Windows(before[scored], (last + span)[scored], followed[scored], ewma[scored])


def against_the_ewma(ticks, found, horizon, without=None):
    """Return the forecast's QLIKE loss over the EWMA's, or NaN if the windows are too few."""
    scored = windows(ticks, horizon, without)
    if len(scored.before) < _FEWEST_WINDOWS:
        return np.nan
    return scored.loss_over_ewma(found[f"volatility[{horizon}]"][scored.before] ** 2)


def with_hindsight(ticks, found, horizon):
    """As `against_the_ewma`, for a cheat that sees everything but the window itself.

    It corrects our forecast by the variance that came after the window, with the weights that prove best.
    """
    scored, shares = windows(ticks, horizon), np.nan_to_num(_variance_by_trade(ticks)[0])
    if len(scored.before) < _FEWEST_WINDOWS:
        return np.nan
    clock = np.cumsum(np.diff(ticks["ts"], prepend=ticks["ts"][0]).clip(max=_LONGEST_WAIT * 10**9)) / 1e9
    total, starts = np.cumsum(shares), clock.take(scored.after, mode="clip")
    later = np.interp(starts + _LATER[:, None], clock, total) - total.take(scored.after, mode="clip")
    later = np.maximum(later, _FLOOR * later.mean(axis=1, keepdims=True))
    ours = found[f"volatility[{horizon}]"][scored.before] ** 2
    logs = np.log([ours, *later])
    inputs = np.vstack([np.ones(len(ours)), logs - logs.mean(axis=1, keepdims=True)])
    return minimize(lambda by: scored.loss_over_ewma(ours * np.exp(by @ inputs)), np.zeros(len(inputs))).fun
