"""What the report keeps of one symbol while its estimates stream past. Its size has a bound."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from replay.report.forecast_skill import ForecastSkill
from replay.report.thinning import RunningSums, Thinned
from replay.report.volatility_windows import VolatilityWindows
from streamfilter.engine.results import EstimateRun
from streamfilter.engine.sheet import ModelTrack, Sheet
from streamfilter.models.base import ModelSettings
from streamfilter.models.fm import FmSettings
from streamfilter.models.osv import OsvSettings
from streamfilter.models.probit import ProbitSettings
from streamfilter.models.valuation import FIRST_VOLATILITY, INTEGRATED_VARIANCE
from streamfilter.numerics.compile import Floats
from streamfilter.tape.covariates import Design
from streamfilter.tape.trades import Trades

OrdinalSettings = ProbitSettings | OsvSettings

CLOSE_UP_TRADES = 150
MAX_EVENTS = 200

# Columns of `prices`. The value is the estimate's, or else that of the first model which filters one.
SEQ, MILLISECONDS, PRICE, VALUE, VALUE_SD, MID = range(6)
# Columns of `tallies`.
SQUARED_CHANGES, OFF_GRID, SHARED_TIMES, SECONDS = range(4)

_PRICE_BUCKETS, _PATH_BUCKETS, _STATE_BUCKETS, _PARAMETER_BUCKETS, _TALLY_BUCKETS = 2000, 600, 300, 200, 160
_COVARIATE_BUCKETS = 2000
_WIDEST_QUOTES = 0.1  # of the price; an absurd mid would flatten the chart


class StatePath:
    """A latent state's filtered mean with its extremes, and running sums from which to average it."""

    def __init__(self) -> None:
        self.means = Thinned(_STATE_BUCKETS, extremes_of=1)
        self._sums = RunningSums(_STATE_BUCKETS, 3)

    def add(self, seq: Floats, moments: Floats) -> None:
        self.means.add(np.column_stack([seq, moments[:, 0]]))
        self._sums.add(seq, np.column_stack([np.isfinite(moments[:, 0]), np.nan_to_num(moments)]))

    def averages(self) -> tuple[Floats, Floats, Floats]:
        """Return the ends of windows, and the average mean and sd in each where the model had no fault."""
        ends, means = self._sums.window_means()
        sound, mean, sd = means[means[:, 0] > 0].T
        return ends[means[:, 0] > 0], mean / sound, sd / sound


class CovariateSample(NamedTuple):
    """The covariates of one model, at trades spread evenly over the run."""

    settings: OrdinalSettings
    design: Design
    rows: Thinned

    def add(self, trades: Trades) -> None:
        rows = self.design.observed(trades, leading=1).astype(float)
        rows[:, 0] = np.arange(trades.first_seq, trades.first_seq + len(trades))
        self.rows.add(rows)


class Recording:
    """Thinned series, each with the seq in its first column."""

    def __init__(self, models: Mapping[str, ModelSettings] | None = None) -> None:
        self.trades = 0
        self.prices = Thinned(_PRICE_BUCKETS, extremes_of=PRICE)
        self.close_up: Floats = np.empty((0, MID + 1))  # the last trades, unthinned
        self.valued_by: str | None = None
        self.tallies = RunningSums(_TALLY_BUCKETS, SECONDS + 1)
        self.volatility: dict[int, VolatilityWindows] = {}  # by horizon
        # Their state `volatility` is in price per root second.
        self.diffusions = [name for name, own in (models or {}).items() if isinstance(own, FmSettings)]
        self.sessions = 1
        self.closures: list[tuple[float, float]] = []  # the milliseconds between which the market was shut
        self.tick_sizes: list[tuple[int, float]] = []  # each from a seq on
        self.models: list[str] = []
        self.pairs: tuple[str, ...] = ()
        self.skill: ForecastSkill | None = None
        self.gains = Thinned(_PATH_BUCKETS)  # the blend's, then each model's
        self.factors = Thinned(_PATH_BUCKETS)
        self.states: defaultdict[tuple[str, str], StatePath] = defaultdict(StatePath)
        self.parameters: dict[tuple[str, tuple[str, ...]], Thinned] = {}  # mean and sd of each name
        self.health: dict[tuple[str, str], Thinned] = {}
        self.covariates = {
            name: CovariateSample(own, own.design(), Thinned(_COVARIATE_BUCKETS))
            for name, own in (models or {}).items()
            if isinstance(own, OrdinalSettings)
        }
        # At the last trade, by model and parameter: rising values, and their probabilities.
        self.marginals: dict[str, dict[str, tuple[Floats, Floats]]] = {}
        self._last_price, self._last_time = math.nan, -1

    def add(self, run: EstimateRun) -> None:
        seq = np.arange(run.first_seq, run.first_seq + len(run), dtype=float)
        self._add_prices(run, seq)
        self._add_tallies(run, seq)
        if run.sheet is not None:
            self._add_tick_sizes(run)
            self._add_scores(run, run.sheet, seq)
            self._add_volatility(run, run.sheet, seq)
        for track in run.tracks:
            self._add_track(track, seq)
        for sample in self.covariates.values():
            for trades in run.trades:
                sample.add(trades)
        self.trades += len(run)
        self._last_price, self._last_time = run.price[-1], int(run.ts[-1])

    def _add_prices(self, run: EstimateRun, seq: Floats) -> None:
        rows = np.full((len(run), MID + 1), np.nan)
        rows[:, SEQ], rows[:, MILLISECONDS], rows[:, PRICE] = seq, run.ts / 1e6, run.price
        if value := run.best_value():
            self.valued_by, rows[:, VALUE:MID] = value
        if run.trades:
            quotes = np.concatenate([trades.quotes[:, :2] for trades in run.trades])[-len(run) :]
            near = np.abs(quotes / run.price[:, None] - 1).max(axis=1) < _WIDEST_QUOTES
            rows[near, MID] = quotes[near].mean(axis=1)
        self.prices.add(rows)
        self.close_up = np.concatenate([self.close_up, rows[-CLOSE_UP_TRADES:]])[-CLOSE_UP_TRADES:]

    def _add_tallies(self, run: EstimateRun, seq: Floats) -> None:
        earlier = np.concatenate([[self._last_time], run.ts[:-1]])
        steps = np.zeros((len(run), SECONDS + 1))
        steps[:, SHARED_TIMES] = run.ts == earlier
        changes = np.nan_to_num(np.diff(run.price, prepend=self._last_price))
        if run.sheet is not None:
            levels = run.price / run.tick_size
            steps[:, OFF_GRID] = np.abs(levels - np.rint(levels)) > 0.02
            reopens = np.flatnonzero(run.sheet.opens_session & (earlier >= 0))
            changes[reopens] = 0.0
            steps[:, SECONDS] = np.concatenate([trades.duration for trades in run.trades])[-len(run) :]
            self.sessions += len(reopens)
            for row in reopens[: MAX_EVENTS - len(self.closures)]:
                self.closures.append((earlier[row] / 1e6, run.ts[row] / 1e6))
        steps[:, SQUARED_CHANGES] = changes**2
        self.tallies.add(seq, steps)

    def _add_volatility(self, run: EstimateRun, sheet: Sheet, seq: Floats) -> None:
        valuation = run.valuation()
        for horizon, forecast in zip(run.horizons, valuation[:, FIRST_VOLATILITY:].T, strict=True):
            windows = self.volatility.setdefault(horizon, VolatilityWindows(horizon))
            windows.add(seq, run.ts, sheet.opens_session, forecast, valuation[:, INTEGRATED_VARIANCE])

    def _add_tick_sizes(self, run: EstimateRun) -> None:
        last = self.tick_sizes[-1][1] if self.tick_sizes else 0.0
        for row in np.flatnonzero(np.diff(run.tick_size, prepend=last)).tolist():
            self.tick_sizes.append((run.first_seq + row, float(run.tick_size[row])))
        del self.tick_sizes[1:-MAX_EVENTS]

    def _add_scores(self, run: EstimateRun, sheet: Sheet, seq: Floats) -> None:
        if self.skill is None:
            self.skill = ForecastSkill(*sheet.forecast.shape[1:])
            self.models, self.pairs = [track.name for track in run.tracks], run.pairs
        self.gains.add(np.column_stack([seq, self.skill.gains(sheet)]))
        self.factors.add(np.column_stack([seq, sheet.log_bayes_factors]))

    def _add_track(self, track: ModelTrack, seq: Floats) -> None:
        for column, name in enumerate(track.state_names):
            if (track.name, name) != (self.valued_by, "value"):
                self.states[track.name, name].add(seq, track.state[:, column])
        for at, report in track.parameters.items():
            row = [at, *(moment for each in report.values() for moment in (each.mean, each.sd))]
            path = self.parameters.setdefault((track.name, tuple(report)), Thinned(_PARAMETER_BUCKETS))
            path.add(np.array([row], dtype=float))
        for measure in ("ess", "acceptance", "drift"):
            rows = [(at, getattr(health, measure)) for at, health in track.health.items()]
            if known := [row for row in rows if row[1] is not None]:
                path = self.health.setdefault((track.name, measure), Thinned(_TALLY_BUCKETS, extremes_of=1))
                path.add(np.array(known, dtype=float))

    def parameter_paths(self, model: str) -> dict[str, Floats]:
        """Return rows of seq, mean and sd for each parameter that the model has ever reported."""
        parts = defaultdict(list)
        for (owner, names), path in self.parameters.items():
            if owner == model:
                rows = path.rows()
                for place, name in enumerate(names):
                    parts[name].append(rows[:, [0, 2 * place + 1, 2 * place + 2]])
        joined = {name: np.concatenate(each) for name, each in parts.items()}
        return {name: rows[np.argsort(rows[:, 0])] for name, rows in joined.items()}
