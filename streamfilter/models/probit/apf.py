"""The fully adapted auxiliary particle filter for AOP (Müller and Czado, algorithm 1).

Every parameter particle carries a small filter over y*. A state particle's weight is the probability that
its successor falls in the observed interval, equation (4.3), and the mean weight is an unbiased estimate of
the likelihood. Ancestors are drawn by those weights, and successors from the truncated normal.

The state particles are kept sorted, and the pairs (ancestor, draw) come from a randomly shifted lattice.
Each pair has the paper's distribution, but together they cover it evenly, so a few do the work of hundreds.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from streamfilter.inference import likelihood as loops
from streamfilter.inference.likelihood import LEADING, Books, Cloud, Feed, Product, assign, fill
from streamfilter.inference.priors import Space
from streamfilter.models.probit.quadrature import QuadratureLikelihood
from streamfilter.models.probit.static import (
    LIKELIHOOD,
    LOWER,
    MEAN,
    OWN_WORK,
    PERSISTENCE,
    REGRESSION,
    UPPER,
    VARIANCE,
    ProbitLikelihood,
    observed_interval,
    predict,
)
from streamfilter.numerics.compile import Singles, inline, kernel, subroutine
from streamfilter.numerics.elementary import (
    ONE,
    TINY,
    ZERO,
    Single,
    at_least,
    at_most,
    clip,
    f32,
    normal_cdf,
    normal_interval,
    normal_quantile,
)
from streamfilter.numerics.random import uniform
from streamfilter.numerics.resampling import resample_columns, sort_columns, sorting_network

_SHIFT, _EDGES = OWN_WORK, OWN_WORK + 1
_LARGEST_STATE = f32(1e4)  # an explosive φ must not overflow
_UNDRAWN = 1e5  # as the first state: y*_0 is yet to be drawn, which takes a key


@inline
def _lattice_point(offset: Single, shift: Single) -> Single:
    """A uniform number. Folding the shifted lattice makes its points antithetic in pairs."""
    position = offset + shift
    return abs(f32(2) * (position - np.floor(position)) - ONE)


@inline
def _truncated_normal(lower: Single, upper: Single, share: Single) -> Single:
    """The quantile of a standard normal within the bounds, worked out in the lower tail for precision."""
    mirrored = lower + upper > ZERO
    low, high = (-upper if mirrored else lower), (-lower if mirrored else upper)
    below = normal_cdf(low)
    share = ONE - share if mirrored else share
    draw = at_most(at_least(normal_quantile(below + share * (normal_cdf(high) - below)), low), high)
    return -draw if mirrored else draw


@subroutine
def _restart(cloud: Cloud) -> None:
    fill(_UNDRAWN, cloud.latent[0])
    fill(0.0, cloud.latent[MEAN])
    fill(1.0, cloud.latent[VARIANCE])


@subroutine
def _draw_start(states: Singles, key: int) -> None:
    """Draw y*_0 ~ N(0, 1), one from each slice."""
    for index in range(len(states)):
        state = states[index]
        for lane in range(len(state)):
            state[lane] = normal_quantile((f32(index) + uniform(key, lane)) / f32(len(states)))


@subroutine
def _weigh(states: Singles, persistence: Singles, work: Singles, key: int) -> None:
    """Write the likelihood, and the edges that `resample_columns` takes."""
    count = len(states)
    totals, lowers, uppers, shifts = work[LIKELIHOOD], work[LOWER], work[UPPER], work[_SHIFT]
    fill(0.0, totals)
    for index in range(count):
        state, edge = states[index], work[_EDGES + index]
        for lane in range(len(totals)):
            carried = persistence[lane] * state[lane]
            edge[lane] = totals[lane] + normal_interval(lowers[lane] - carried, uppers[lane] - carried)
        assign(edge, totals)
    for lane in range(len(totals)):
        totals[lane] = at_least(totals[lane], TINY) / f32(count)
        shifts[lane] = uniform(key, lane)
    for index in range(count - 1):
        edge = work[_EDGES + index]
        for lane in range(len(totals)):
            edge[lane] = edge[lane] / totals[lane] + shifts[lane]


@subroutine
def _propagate(
    ancestors: Singles, persistence: Singles, work: Singles, stride: int, key: int, states: Singles
) -> None:
    means, lowers, uppers, shifts = work[REGRESSION], work[LOWER], work[UPPER], work[_SHIFT]
    for lane in range(len(shifts)):
        shifts[lane] = uniform(key, lane)
    for index in range(len(states)):
        ancestor, state, offset = (
            ancestors[index],
            states[index],
            f32(index * stride % len(states) / len(states)),
        )
        for lane in range(len(state)):
            carried = persistence[lane] * ancestor[lane]
            share = at_most(at_least(_lattice_point(offset, shifts[lane]), f32(1e-7)), f32(1 - 1e-7))
            noise = _truncated_normal(lowers[lane] - carried, uppers[lane] - carried, share)
            state[lane] = clip(means[lane] + carried + noise, _LARGEST_STATE)


@subroutine
def _summarise(states: Singles, means: Singles, variances: Singles) -> None:
    share = ONE / f32(len(states))
    fill(0.0, means)
    fill(0.0, variances)
    for index in range(len(states)):
        for lane in range(len(means)):
            means[lane] += share * states[index, lane]
    for index in range(len(states)):
        for lane in range(len(means)):
            variances[lane] += (
                share * (states[index, lane] - means[lane]) * (states[index, lane] - means[lane])
            )


@subroutine
def _step(cloud: Cloud, row: Singles, key: int) -> None:
    table, latent, work, (network, stride) = cloud
    count = len(latent) - 2
    states, persistence, ancestors = (
        latent[:count],
        table[1 + len(row) - LEADING + PERSISTENCE],
        work[_EDGES + count :],
    )
    if states[0, 0] == _UNDRAWN:
        _draw_start(states, key + 2)
    observed_interval(cloud, row)
    _weigh(states, persistence, work, key)
    resample_columns(states, work[_EDGES : _EDGES + count], ancestors)
    _propagate(ancestors, persistence, work, stride, key + 1, states)
    sort_columns(states, network)
    _summarise(states, latent[MEAN], latent[VARIANCE])


@kernel
def _sweep(cloud: Cloud, rows: Singles, span: Any, product: Product) -> None:
    loops.sweep(_restart, _step, cloud, rows, span, product)


@kernel
def _follow(cloud: Cloud, feed: Feed, books: Books) -> bool:
    return loops.follow(_restart, _step, predict, cloud, feed, books)


def _lattice_stride(count: int) -> int:
    """Return the step nearest the golden section that visits every one of `count` slices."""
    strides = (stride for stride in range(1, count) if math.gcd(stride, count) == 1)
    return min(strides, key=lambda stride: abs(stride / count - 0.382))


class ApfLikelihood(ProbitLikelihood):
    """AOP's likelihood, estimated without bias by `state_particles` for each parameter particle."""

    burn_in = 32
    sweep_kernel = staticmethod(_sweep)
    follow_kernel = staticmethod(_follow)

    def __init__(self, space: Space, covariates: int, state_particles: int) -> None:
        super().__init__(space, covariates)
        self.latent_rows, self.work_rows = state_particles + 2, _EDGES + 2 * state_particles + 1
        self.constants = (sorting_network(state_particles), _lattice_stride(state_particles))

    def without_noise(self) -> QuadratureLikelihood:
        return QuadratureLikelihood(self.space, self.covariates)
