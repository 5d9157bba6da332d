"""A part's prior in the parameters' own units, for samplers that ask for one value at a time.

`Space.log_prior` is built for thousands of points at once, and would cost a Gibbs sweep more than its data.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from streamfilter.calibration.parts import Target
from streamfilter.inference.priors import Parameter, add_log_shape
from streamfilter.numerics.compile import Floats

_MOMENT_DRAWS = 4000


def _range(parameter: Parameter) -> tuple[float, float]:
    """Return the range of a parameter, or of an ordered one's gap."""
    prior, lower, upper = parameter.prior, 0.0 if parameter.ordered else parameter.lower, parameter.upper
    if prior.uniform and not parameter.ordered:
        return max(lower, prior.uniform[0]), min(upper, prior.uniform[1])
    return (lower if prior.normal or prior.beta else max(lower, 0.0)), upper


class NaturalPrior:
    """The density of one vector of values, and a Gaussian stand-in for it that makes Gibbs steps possible."""

    def __init__(self, part: Target) -> None:
        self._part, parameters = part, part.space.parameters
        self.ranges = [_range(each) for each in parameters]
        self._terms = [(each.prior.family, *each.prior.numbers, each.ordered) for each in parameters]
        ceilings = [each.prior.uniform[1] for each in parameters if each.ordered and each.prior.uniform]
        self._ceiling = min(ceilings, default=math.inf)
        self._mean, self._precision = self._moments()

    def _moments(self) -> tuple[Floats, Floats]:
        part, generator = self._part, np.random.default_rng(0)
        values = part.space.natural((part.fitted or part.space).sample(generator, _MOMENT_DRAWS))
        if part.fitted:
            return values.mean(axis=0), np.linalg.inv(np.atleast_2d(np.cov(values.T)))
        rough = zip(values.mean(axis=0), 2 * values.std(axis=0), strict=True)
        means, sds = np.array(
            [each.prior.normal or other for each, other in zip(part.space.parameters, rough, strict=True)]
        ).T
        return means, np.diag(sds**-2)

    def log_density(self, values: Floats) -> float:
        """Return the log density up to a constant, or −∞ out of range."""
        total = last_cut = 0.0
        for x, (family, a, b, ordered), (lower, upper) in zip(
            values.tolist(), self._terms, self.ranges, strict=True
        ):
            if ordered:
                x, last_cut = x - last_cut, x
            if not (lower < x < upper and last_cut < self._ceiling):
                return -math.inf
            if family == "beta":
                x = min((x - lower) / (upper - lower), 1 - 1e-16)
            total += add_log_shape(0.0, family, a, b, x, math)
        return self.normalised(values) if self._part.fitted else total

    def normalised(self, values: Floats) -> float:
        """Return the log density with its constant, slowly. The values must be in range."""
        space = self._part.space
        point = space.unconstrained(values[None])
        return float(self._part.log_prior(point)[0] - space.log_slopes(point).sum())

    def stand_in(self, block: Sequence[int], values: Floats) -> tuple[Floats, Floats]:
        """Return P and s such that a block's prior, given the rest, is about exp(s'x − x'Px / 2).

        That is exact where the priors are normal.
        """
        rows = self._precision[block]
        precision = rows[:, block]
        return precision, precision @ values[block] - rows @ (values - self._mean)
