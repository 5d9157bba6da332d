"""The binomial activity-direction model on bars of N trades (Lamprinakou, §5.2).

    moves ~ Binomial(N, π_A),     rises | moves ~ Binomial(moves, π_D),     change = 2 × rises − moves

A bar's covariates are those known when it begins. A move counts as one tick whatever its size, and a bar
that a session's end cuts short is dropped.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Annotated

import numpy as np
from msgspec import Meta, structs

from streamfilter.errors import MisfitSnapshotError
from streamfilter.inference.ibis import Ibis
from streamfilter.inference.likelihood import LEADING, RESPONSE, RESTART, TRIALS
from streamfilter.messages import Posterior
from streamfilter.models.ad.model import TwoFactorSettings, latent_names
from streamfilter.models.base import Context, Health, Model, Submodel, Update
from streamfilter.models.factors.compose import ACTIVITY, DIRECTION
from streamfilter.models.factors.factor import FactorPlan, FactorSettings
from streamfilter.models.factors.simulator import FactorSimulator
from streamfilter.models.ibis_model import combined_health, posteriors
from streamfilter.numerics.compile import Flags, Floats, Integers, Singles, exact_kernel
from streamfilter.state.layout import Array, Layout
from streamfilter.state.stateful import Part, State, Stateful
from streamfilter.tape.synthetic import Market, SyntheticTape
from streamfilter.tape.trades import MAX_LAG, Trades

# Columns of the table of bar boundaries: the trade, then the bar that it completes (none at an opening).
ROW, TRADES, MOVES, RISES = range(4)


class BinomialSettings(TwoFactorSettings, frozen=True, kw_only=True):
    """`kind = "binomial"`."""

    bar_size: Annotated[int, Meta(ge=1, le=50, description="Trades in a bar")] = 5

    def factors(self, bins: tuple[int, ...]) -> list[tuple[int, FactorSettings]]:
        last_bar = f"[1:{min(self.bar_size, MAX_LAG)}]"
        defaults = (
            (ACTIVITY, self.activity, f"active{last_bar}"),
            (DIRECTION, self.direction, "direction[1]"),
        )
        return [
            (stage, structs.replace(factor, covariates=(name,)) if factor.covariates is None else factor)
            for stage, factor, name in defaults
        ]

    def plans(self, bins: tuple[int, ...]) -> list[FactorPlan]:
        return [plan._replace(bar_size=self.bar_size) for plan in super().plans(bins)]

    def submodels(self, bins: tuple[int, ...]) -> list[Submodel]:
        return [
            plan.submodel(self.fitted_prior)._replace(rows=partial(_batch_rows, plan))
            for plan in self.plans(bins)
        ]

    def build(self, context: Context) -> Model:
        activity, direction = (
            BarFactor(plan, plan.sampler(context, self.fitted_prior)) for plan in self.plans(context.bins)
        )
        return BinomialModel(activity, direction, len(context.bins))

    def simulate(
        self, market: Market, parameters: Mapping[str, float], generator: np.random.Generator
    ) -> None:
        tape = SyntheticTape(market)
        activity, direction = (
            FactorSimulator(plan, parameters, generator) for plan in self.plans(market.bins)
        )
        for start in range(1, len(market), self.bar_size):
            moves = activity.draw(tape.covariates(activity.design), self.bar_size)
            rises = direction.draw(tape.covariates(direction.design), moves) if moves else 0
            signs = np.repeat([1, -1, 0], [rises, moves - rises, self.bar_size - moves])
            for sign in generator.permutation(signs)[: len(market) - start].tolist():
                tape.record(sign)


@exact_kernel
def find_bars(outcomes: Integers, opens_session: Flags, bar_size: int, open_bar: Integers) -> Integers:
    """Return the table of boundaries. `open_bar` carries the bar in progress, with −1 trades at first."""
    bars = np.zeros((len(outcomes), 4), dtype=np.int64)
    count = 0
    for row, outcome in enumerate(outcomes):
        opens = opens_session[row] or open_bar[TRADES] < 0
        open_bar[TRADES] += 1
        open_bar[MOVES] += outcome != 0
        open_bar[RISES] += outcome > 0
        if opens or open_bar[TRADES] == bar_size:
            for column in range(TRADES, 4):
                bars[count, column], open_bar[column] = 0 if opens else open_bar[column], 0
            bars[count, ROW] = row
            count += 1
    return bars[:count]


def bar_rows(stage: int, bars: Integers, ahead: Singles, pending: Singles) -> Singles:
    """Return a factor's rows. Each bar has the covariates that were `ahead` at the boundary before it."""
    rows = np.empty((len(bars), LEADING + len(pending)), dtype=np.float32)
    rows[:, [TRIALS, RESPONSE]] = bars[:, [TRADES, MOVES] if stage == ACTIVITY else [MOVES, RISES]]
    rows[:, RESTART] = bars[:, TRADES] == 0
    rows[0, LEADING:], rows[1:, LEADING:] = pending, ahead[:-1, 0]
    return rows


def _batch_rows(plan: FactorPlan, runs: Sequence[Trades]) -> list[Singles]:
    design = plan.design()
    open_bar, pending = np.array([0, -1, 0, 0]), np.zeros(len(design.names), dtype=np.float32)
    rows = []
    for run in runs:
        bars = find_bars(run.outcome, run.opens_session, plan.bar_size, open_bar)
        if len(bars):
            ahead = design.upcoming(run)[bars[:, ROW]]
            rows.append(bar_rows(plan.stage, bars, ahead, pending))
            pending = ahead[-1, 0]
    return rows


class BarFactor(Stateful):
    """A factor that learns at the end of each bar."""

    def __init__(self, plan: FactorPlan, ibis: Ibis) -> None:
        self.plan, self.ibis, self._design = plan, ibis, plan.design()
        if math.prod(self._design.scenarios) > 1:
            raise ValueError(f"{plan.name}: a bar's covariates are known when it begins, so none has lag 0")
        self.pending = np.zeros(len(self._design.names), dtype=np.float32)
        self.forecast = np.zeros(ibis.likelihood.outputs(1))

    def layout(self) -> Layout:
        return {
            "ibis": Part(self.ibis),
            "pending": Array(np.float32, covariate=self._design.names),
            "forecast": Array(np.float64, output=len(self.forecast)),
        }

    def update(self, trades: Trades, bars: Integers) -> tuple[Floats, Floats, Floats]:
        """Return each bar's log predictive, then the forecasts and the variances of the evidence's error.

        The last two have a row for before the first boundary, and one for after each.
        """
        variance = np.array([self.ibis.evidence_variance])
        if not len(bars):
            return np.empty(0), self.forecast[None].copy(), variance
        ahead = self._design.upcoming(trades)[bars[:, ROW]]
        feed = self.ibis.update(bar_rows(self.plan.stage, bars, ahead, self.pending), ahead)
        forecasts = np.vstack([self.forecast, feed.forecasts])
        self.pending, self.forecast = ahead[-1, 0].copy(), forecasts[-1].copy()
        return feed.log_predictive, forecasts, np.append(variance, feed.variance)


class BinomialModel(Model):
    """Forecasts the bar in progress and, from the same chances and past sizes of moves, the next trade."""

    observes = "bar"

    def __init__(self, activity: BarFactor, direction: BarFactor, bins: int) -> None:
        self.activity, self.direction = activity, direction
        self.bar_size = activity.plan.bar_size
        self.state_names = latent_names([activity.plan, direction.plan])
        self.open_bar = np.array([0, -1, 0, 0])
        self.size_counts = np.ones(bins)

    def layout(self) -> Layout:
        return {
            "activity": Part(self.activity),
            "direction": Part(self.direction),
            "open_bar": Array(np.int64, column=("row", "trades", "moves", "rises")),
            "size_counts": Array(np.float64, bin=len(self.size_counts)),
        }

    def load(self, state: State) -> None:
        super().load(state)
        _, trades, moves, rises = self.open_bar.tolist()
        # The counts of a finished bar index the likelihood's tables.
        if not (-1 <= trades < self.bar_size and 0 <= rises <= moves <= max(trades, 0)):
            raise MisfitSnapshotError(f"is not part of a bar of {self.bar_size} trades").within("open_bar")

    def update(self, trades: Trades) -> Update:
        size = self.bar_size
        bars = find_bars(trades.outcome, trades.opens_session, size, self.open_bar)
        log_moves, moves, moves_variance = self.activity.update(trades, bars)
        log_rises, rises, rises_variance = self.direction.update(trades, bars)
        log_predictive = np.zeros(len(trades))
        log_predictive[bars[:, ROW]] = log_moves + log_rises
        in_force = np.searchsorted(bars[:, ROW], np.arange(len(trades)), side="right")
        changes, chances = _bar_changes(moves, rises, _thinning(size))
        forecast = _trade_forecasts(chances[in_force], trades.outcome, self.size_counts)
        state = np.hstack([moves[:, size:], rises[:, size:]])[in_force].reshape(
            len(trades), len(self.state_names), 2
        )
        complete, bar_change = bars[bars[:, TRADES] > 0], np.full(len(trades), np.nan)
        bar_change[complete[:, ROW]] = 2 * complete[:, RISES] - complete[:, MOVES]
        error = np.sqrt(moves_variance + rises_variance)[in_force]
        return Update(log_predictive, forecast, state, changes[in_force], error, bar_change)

    def parameters(self) -> dict[str, Posterior]:
        return posteriors(self.activity.ibis, "activity.") | posteriors(self.direction.ibis, "direction.")

    def health(self) -> Health:
        return combined_health([self.activity.ibis, self.direction.ibis])


@cache
def _thinning(size: int) -> Floats:
    """Return [n, k, j]: the chance of k successes among n of the trials, given j among all `size`."""
    table = np.zeros((size + 1,) * 3)
    for n, k, j in np.ndindex(table.shape):
        if k <= n:
            table[n, k, j] = math.comb(j, k) * math.comb(size - j, n - k) / math.comb(size, n)
    return table


@exact_kernel
def _bar_changes(moves: Floats, rises: Floats, thinning: Floats) -> tuple[Floats, Floats]:
    """From P(k successes of N), k ≥ 1, return the distribution of the change, and (π_A, π_D)."""
    size = len(thinning) - 1
    changes, chances = np.zeros((len(moves), 2 * size + 1)), np.zeros((len(moves), 2))
    counts = np.empty((2, size + 1))
    for bar in range(len(moves)):
        for factor, given in enumerate((moves[bar], rises[bar])):
            counts[factor, 0] = 1.0
            for k in range(1, size + 1):
                counts[factor, k] = given[k - 1]
                counts[factor, 0] = max(counts[factor, 0] - given[k - 1], 1e-12)
                chances[bar, factor] += k * given[k - 1] / size
        for n in range(size + 1):
            for k in range(n + 1):
                for j in range(size + 1):
                    changes[bar, size + 2 * k - n] += counts[0, n] * thinning[n, k, j] * counts[1, j]
    return changes, chances


@exact_kernel
def _trade_forecasts(chances: Floats, outcomes: Integers, size_counts: Floats) -> Floats:
    bins = len(size_counts)
    forecast = np.empty((len(outcomes), 2 * bins + 1))
    for row, outcome in enumerate(outcomes):
        if outcome:
            size_counts[abs(outcome) - 1] += 1
        moves, rises, total = chances[row, 0], chances[row, 1], size_counts.sum()
        forecast[row, bins] = 1 - moves
        for size in range(1, bins + 1):
            share = moves * size_counts[size - 1] / total
            forecast[row, bins + size], forecast[row, bins - size] = share * rises, share * (1 - rises)
    return forecast
