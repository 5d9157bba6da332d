"""What IBIS needs from a model: a likelihood, evaluated for a whole cloud of parameters at once.

A likelihood is three compiled functions over a `Cloud`, in each of which the particle is the innermost loop:

    restart(cloud)                      put the latent state where a session begins
    step(cloud, row, key)               write P(row | past) to work[LIKELIHOOD], and filter the latent state
    predict(cloud, weights, ahead, out) write the weighted forecast for each scenario's covariates

The two templates here make them into the loops that IBIS runs. A row is `TRIALS`, `RESPONSE`, `RESTART`,
then covariates; one with no trials is not an observation. `key` seeds whatever `step` draws.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamfilter.inference.priors import Space
from streamfilter.numerics.compile import Floats, Singles, subroutine, template
from streamfilter.numerics.elementary import ONE, ZERO, at_least, f32, i32
from streamfilter.numerics.intrinsics import bits_of, from_bits
from streamfilter.numerics.random import scramble

TRIALS, RESPONSE, RESTART, LEADING = range(4)
LIKELIHOOD = 0  # the row of scratch that `step` writes
LEAST_LIKELIHOOD = f32(1e-20)  # also stands in for NaN

PROGRESS = np.dtype(
    [
        ("cursor", np.int64),  # the next row of the feed
        ("stop_at", np.int64),  # `follow` hands back when this many rows are stored,
        ("least_ess", np.float64),  # or the effective share falls below this
        ("settled_variance", np.float64),  # of the log evidence, before any reweighing
        ("distinct", np.float64),  # how many distinct particles the cloud is worth
        ("evidence_variance", np.float64),  # after the last trade
        ("is_first", np.bool_),  # whether no row has been seen yet
        ("updated", np.bool_),
    ],
    align=True,
)
# The rows in the window, and the trades since the parameters last forgot.
COUNTS = np.dtype([("stored", np.int64), ("trades", np.int64)])
# `sweep` filters the rows from `done` up to `due`, and counts those from `skip` on. For proposals that began
# when `began` rows were stored, `pace` more fall due with each new one.
SPAN = np.dtype([(name, np.int64) for name in ("done", "due", "skip", "key", "began", "pace")])
# The last seed of a step, and how many rows no particle could explain.
COUNTERS = np.dtype([("key", np.int64), ("collapses", np.int64)])
# The log of the product of mean weights since the particles last changed, and their effective share.
SUMS = np.dtype([("drift", np.float64), ("ess", np.float64)])


class Cloud(NamedTuple):
    """What a likelihood's kernels see. Each likelihood names its own rows."""

    table: Singles  # (rows, particles) the parameters
    latent: Singles  # (rows, particles) each particle's filter
    work: Singles  # (rows, particles) scratch
    constants: Any


class Feed(NamedTuple):
    """A run of trades going in, and its answers coming out."""

    rows: Singles  # (trades, LEADING + covariates)
    ahead: Singles  # (trades, scenarios, covariates) of the trade after each
    log_predictive: Floats  # (trades,)
    forecasts: Floats  # (trades, outputs)
    variance: Floats  # (trades,) of the numerical error in the log evidence so far


class Books(NamedTuple):
    """What IBIS keeps up to date at every trade. All but the first two are single records."""

    weights: Singles  # (particles,)
    history: Singles  # (room, LEADING + covariates)
    progress: Any
    counts: Any
    counters: Any
    sums: Any
    span: Any  # of the proposals


class Product(NamedTuple):
    """Each particle's product of likelihoods, in a form that neither underflows nor needs a log."""

    mantissas: Singles  # (particles,)
    exponents: Any  # (particles,) of two, as int32


class Likelihood(ABC):
    """Parameters, and the kernels that evaluate them."""

    space: Space
    covariates: int
    latent_rows = 0
    work_rows = 1
    constants: Any = 0
    burn_in = 0  # rows after which a restarted latent state has forgotten its start
    has_derivatives = False
    archived_memories = 1.0  # how many rows are worth keeping, as a multiple of a finite memory

    sweep_kernel: Callable[[Cloud, Singles, Any, Product], None]
    follow_kernel: Callable[[Cloud, Feed, Books], bool]

    @abstractmethod
    def outputs(self, scenarios: int) -> int:
        """Return how many numbers `predict` writes."""

    def table(self, values: Floats) -> Singles:
        """Lay out (particles, parameters) in their own units as the kernels want them."""
        return np.ascontiguousarray(values.T, dtype=np.float32)

    def scores(self, values: Floats, rows: Singles, skip: int) -> tuple[Floats, Floats]:
        """Return (rows,) residuals ε and (rows, parameters) slopes G at one point, if `has_derivatives`.

        The gradient of the log likelihood after `skip` rows is ε'G, and its information G'G.
        """
        raise NotImplementedError

    def without_noise(self) -> Likelihood:
        """Return the same likelihood, computed without random numbers."""
        return self

    def roughly(self) -> Likelihood:
        """Return a quicker likelihood without noise, whose log differs from this by little, and smoothly."""
        return self

    def new_latent(self, particles: int) -> Singles:
        """Return room for the latent states."""
        return np.zeros((self.latent_rows, particles), dtype=np.float32)

    def new_work(self, particles: int) -> Singles:
        """Return scratch space."""
        return np.zeros((self.work_rows, particles), dtype=np.float32)

    def log_likelihood(self, values: Floats, rows: Singles, key: int = 0) -> Floats:
        """Return the log likelihood of all the rows for each of (particles, parameters)."""
        total: Floats = self.by_block(values, rows, [len(rows)], key=key)[0]
        return total

    def by_block(
        self, values: Floats, rows: Singles, ends: Sequence[int], skip: int = 0, key: int = 0
    ) -> Floats:
        """Return (blocks, particles) log likelihoods of the rows up to each end, given those before."""
        count = len(values)
        cloud = Cloud(self.table(values), self.new_latent(count), self.new_work(count), self.constants)
        products = Product(np.ones((len(ends), count), np.float32), np.zeros((len(ends), count), np.int32))
        span = np.array([(0, 0, skip, key, 0, 0)], dtype=SPAN)
        for end, *product in zip(ends, *products, strict=True):
            span["due"] = min(end, len(rows))
            self.sweep_kernel(cloud, rows, span, Product(*product))
        return log_of(products)


def new_product(particles: int) -> Product:
    """Return a product of no likelihoods."""
    return Product(np.ones(particles, dtype=np.float32), np.zeros(particles, dtype=np.int32))


def log_of(product: Product) -> Floats:
    """Return the log of each particle's product."""
    return np.log(product.mantissas.astype(np.float64)) + math.log(2) * product.exponents  # type: ignore[no-any-return]


@subroutine
def linear_predictor(table: Singles, first: int, covariates: Singles, out: Singles) -> None:
    """Add to `out` the covariates times their coefficients, which begin at row `first` of the table."""
    whole = len(covariates) // 4 * 4
    for index in range(0, whole, 4):
        a, b, c, d = covariates[index], covariates[index + 1], covariates[index + 2], covariates[index + 3]
        # Fields that a feed lacks come as runs of zeros.
        if a != 0 or b != 0 or c != 0 or d != 0:
            row = first + index
            ta, tb, tc, td = table[row], table[row + 1], table[row + 2], table[row + 3]
            for lane in range(len(out)):
                out[lane] += a * ta[lane] + b * tb[lane] + c * tc[lane] + d * td[lane]
    for index in range(whole, len(covariates)):
        a, ta = covariates[index], table[first + index]
        for lane in range(len(out)):
            out[lane] += a * ta[lane]


@subroutine
def assign(source: Singles, target: Singles) -> None:
    """Copy one row of particles to another."""
    for lane in range(len(target)):
        target[lane] = source[lane]


@subroutine
def regression(table: Singles, covariates: Singles, out: Singles) -> None:
    """Write intercept + x'β, from a table that begins with them."""
    assign(table[0], out)
    linear_predictor(table, 1, covariates, out)


@subroutine
def fill(value: float, target: Singles) -> None:
    """Set one row of particles to a constant."""
    for lane in range(len(target)):
        target[lane] = f32(value)


@subroutine
def weighted_chance(weights: Singles, chances: Singles) -> float:
    """Return the weighted mean of probabilities."""
    total = ZERO
    for lane in range(len(weights)):
        total += weights[lane] * chances[lane]
    return min(np.float64(total), np.float64(1))


@subroutine
def weighted_moments(weights: Singles, means: Singles, variances: Singles, out: Floats) -> None:
    """Write the mean and sd of a mixture."""
    centre, spread = ZERO, ZERO
    for lane in range(len(weights)):
        centre += weights[lane] * means[lane]
    for lane in range(len(weights)):
        spread += weights[lane] * (variances[lane] + (means[lane] - centre) * (means[lane] - centre))
    out[0], out[1] = centre, np.sqrt(at_least(spread, ZERO))


@subroutine
def _multiply(likelihoods: Singles, mantissas: Singles, exponents: Any) -> None:
    for lane in range(len(mantissas)):
        bits = bits_of(mantissas[lane] * at_least(likelihoods[lane], LEAST_LIKELIHOOD))
        exponents[lane] += i32((bits >> 23) - 127)
        mantissas[lane] = from_bits(i32(bits & 0x007FFFFF | 0x3F800000))


@subroutine
def _reweigh(likelihoods: Singles, weights: Singles, counters: Any, sums: Any) -> float:
    """Multiply the weights by the likelihoods, and return the log of their weighted mean."""
    total, squares = ZERO, ZERO
    for lane in range(len(weights)):
        weights[lane] *= at_least(likelihoods[lane], LEAST_LIKELIHOOD)
        total += weights[lane]
    scale = ONE / total
    for lane in range(len(weights)):
        weight = weights[lane] * scale
        weights[lane] = weight if weight > f32(1e-17) else ZERO
        squares += weights[lane] * weights[lane]
    counters.collapses += total < f32(1.001) * LEAST_LIKELIHOOD
    log_predictive = math.log(np.float64(total))
    sums.drift += log_predictive
    sums.ess = 1 / (squares * len(weights))
    return log_predictive


@template
def sweep(restart: Any, step: Any, cloud: Cloud, rows: Singles, spans: Any, product: Product) -> None:
    """Filter the rows that are due, and multiply their likelihoods into `product`."""
    span = spans[0]
    for index in range(span.done, span.due):
        if index == 0 or rows[index, RESTART]:
            restart(cloud)
        if rows[index, TRIALS]:
            step(cloud, rows[index], np.int64(scramble(span.key + index)))
            if index >= span.skip:
                _multiply(cloud.work[LIKELIHOOD], product.mantissas, product.exponents)
        span.done += 1


@subroutine
def _store(row: Singles, books: Books) -> None:
    counts, span = books.counts[0], books.span[0]
    if row[TRIALS] or row[RESTART]:
        assign(row, books.history[counts.stored])
        counts.stored += 1
        span.due = min(counts.stored, span.pace * (counts.stored - span.began))
    counts.trades += 1


@subroutine
def _close_row(feed: Feed, books: Books) -> bool:
    """Note the error of the evidence, and return whether anything has fallen due."""
    progress, ess = books.progress[0], books.sums[0].ess
    progress.evidence_variance = progress.settled_variance + max(1 / ess - 1, 0.0) / progress.distinct
    feed.variance[progress.cursor] = progress.evidence_variance
    progress.cursor += 1
    progress.is_first, progress.updated = False, True
    return bool(ess < progress.least_ess or books.counts[0].stored >= progress.stop_at)


@template
def follow(restart: Any, step: Any, predict: Any, cloud: Cloud, feed: Feed, books: Books) -> bool:
    """Reweigh, store and forecast from the cursor on. Stop, and return True, if anything falls due."""
    progress, counters = books.progress[0], books.counters[0]
    for index in range(progress.cursor, len(feed.rows)):
        row, log_predictive = feed.rows[index], 0.0
        if row[RESTART] or progress.is_first:
            row[RESTART] = 1
            restart(cloud)
        if row[TRIALS]:
            counters.key += 1
            step(cloud, row, np.int64(scramble(counters.key)))
            log_predictive = _reweigh(cloud.work[LIKELIHOOD], books.weights, counters, books.sums[0])
        feed.log_predictive[index] = log_predictive
        _store(row, books)
        predict(cloud, books.weights, feed.ahead[index], feed.forecasts[index])
        if _close_row(feed, books):
            return True
    progress.cursor = 0
    return False
