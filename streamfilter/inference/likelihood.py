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

# Where `follow` is, and when it must hand back. Then the variance of the log evidence before any
# reweighing, and how many distinct particles the cloud is worth.
PROGRESS = np.dtype(
    [(name, np.int64) for name in ("cursor", "stored", "stop_at")]
    + [(name, np.float64) for name in ("least_ess", "variance", "distinct")]
)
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
    """What IBIS keeps up to date at every trade. The last three are single records."""

    weights: Singles  # (particles,)
    history: Singles  # (room, LEADING + covariates)
    progress: Any
    counters: Any
    sums: Any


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

    sweep_kernel: Callable[[Cloud, Singles, int, int, int, Product], None]
    follow_kernel: Callable[[Cloud, Feed, Books], None]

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
        for start, end, *product in zip([0, *ends], ends, *products, strict=False):
            self.sweep_kernel(cloud, rows[:end], start, skip, key, Product(*product))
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
def sweep(
    restart: Any, step: Any, cloud: Cloud, rows: Singles, start: int, skip: int, key: int, product: Product
) -> None:
    """Filter the rows from `start`, multiplying into `product` the likelihoods of those after `skip`."""
    for index in range(start, len(rows)):
        if index == 0 or rows[index, RESTART]:
            restart(cloud)
        if rows[index, TRIALS]:
            step(cloud, rows[index], np.int64(scramble(key + index)))
            if index >= skip:
                _multiply(cloud.work[LIKELIHOOD], product.mantissas, product.exponents)


@template
def follow(restart: Any, step: Any, predict: Any, cloud: Cloud, feed: Feed, books: Books) -> None:
    """Reweigh, store and forecast from the cursor on, until the ESS falls or enough rows are stored."""
    progress, counters, sums = books.progress[0], books.counters[0], books.sums[0]
    for index in range(progress.cursor, len(feed.rows)):
        row = feed.rows[index]
        if row[RESTART]:
            restart(cloud)
        if row[TRIALS]:
            counters.key += 1
            step(cloud, row, np.int64(scramble(counters.key)))
            feed.log_predictive[index] = _reweigh(cloud.work[LIKELIHOOD], books.weights, counters, sums)
        if row[TRIALS] or row[RESTART]:
            assign(row, books.history[progress.stored])
            progress.stored += 1
        predict(cloud, books.weights, feed.ahead[index], feed.forecasts[index])
        feed.variance[index] = progress.variance + max(1 / sums.ess - 1, 0.0) / progress.distinct
        progress.cursor += 1
        if sums.ess < progress.least_ess or progress.stored >= progress.stop_at:
            break
