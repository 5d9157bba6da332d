"""The steps that the ordered probit and ordinal volatility samplers share (Müller and Czado).

Both have a latent y* that lies between the cutpoints of its category, and errors that are linear in y* and
in the coefficients. A Gibbs step can move a cutpoint only as far as the nearest y*, so two group moves (Liu
and Sabatti 2000) carry the y* along with the cutpoints:

- `rescale`, the papers' own, multiplies y*, the coefficients and the cutpoints by one factor.
- `stretch` widens one category and shifts those above it. The papers lack it, and without it the ratios
  between cutpoints mix ever more slowly as the data grow.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Literal

import numpy as np
from scipy.special import ndtr, ndtri

from streamfilter.calibration.parts import Target
from streamfilter.calibration.samplers.chain import SINGLE_RATE, Chain
from streamfilter.calibration.samplers.natural_prior import NaturalPrior
from streamfilter.numerics.compile import Floats, Integers

Moves = Literal["gibbs", "gm-mgmc", "gm-stretch"]
UNOBSERVED = -1  # as a category: a y* that may lie anywhere


def truncated_normal(
    means: Floats, sds: Floats, lowers: Floats, uppers: Floats, generator: np.random.Generator
) -> Floats:
    """Draw by inversion, in the lower tail for precision. Beyond 37 sds the draw is the nearer bound."""
    signed = np.where(lowers - means > means - uppers, -sds, sds)
    one, other = ndtr((lowers - means) / signed), ndtr((uppers - means) / signed)
    shares = np.maximum(one + generator.random(len(means)) * (other - one), 1e-300)
    draws: Floats = np.minimum(np.maximum(means + signed * ndtri(shares), lowers), uppers)
    return draws


class OrdinalChain(Chain):
    """`latent` is y*. The coefficients that share its scale come first among the values."""

    def __init__(
        self, part: Target, prior: NaturalPrior, values: Floats, generator: np.random.Generator, moves: Moves
    ) -> None:
        super().__init__(part, prior, values, generator)
        self.moves = moves
        self.cuts = [index for index, each in enumerate(part.space.parameters) if each.ordered]

    def _observe(self, categories: Integers, design: Floats) -> None:
        """Take the data, with a row of `design` for each coefficient."""
        self._categories, self._design = categories, np.ascontiguousarray(design)
        self._coefficients = list(range(len(design)))
        self._members = [np.flatnonzero(categories == each) for each in range(len(self.cuts) + 2)]
        self._counts = np.array([len(each) for each in self._members])
        self.latent: Floats = np.clip(self._regression(self.values), *self._bounds())

    @abstractmethod
    def errors(self, values: Floats, latent: Floats) -> Floats:
        """Return the errors, which are standard normal under the model."""

    def _regression(self, values: Floats) -> Floats:
        return values[: len(self._design)] @ self._design

    def _persistence(self, values: Floats) -> float:
        """Return how much of y* carries over to the next."""
        return 0.0

    def _bounds(self) -> tuple[Floats, Floats]:
        cuts = self.values[self.cuts].tolist()
        lowers, uppers = np.array([-np.inf, 0.0, *cuts, -np.inf]), np.array([0.0, *cuts, np.inf, np.inf])
        return lowers[self._categories], uppers[self._categories]

    def move_cutpoints(self) -> None:
        """Draw each cutpoint between its neighbouring y*, then make the group moves."""
        for category, place in enumerate(self.cuts, start=1):
            self._draw_cutpoint(category, place)
        if self.moves != "gibbs":
            self.rescale()
        if self.moves == "gm-stretch":
            for category in range(1, len(self.cuts) + 1):
                self.stretch(category)

    def _draw_cutpoint(self, category: int, place: int) -> None:
        edges = [0.0, *self.values[self.cuts].tolist(), math.inf]
        lower = self.latent[self._members[category]].max(initial=edges[category - 1])
        upper = self.latent[self._members[category + 1]].min(initial=edges[category + 1])
        if upper < math.inf:
            self._accept(self.moved(place, lower + (upper - lower) * self.generator.random()), 0.0)
        else:  # The top category is empty, so only the prior holds its cutpoint down.
            step = self.generator.standard_normal()
            self._accept(self.moved(place, lower + (edges[category] - lower) * math.exp(step)), step)

    def scale_shape(self) -> float:
        """Return the shape of γ²: half the number of scaled components. The papers print a half more."""
        return (len(self.latent) + len(self._coefficients) + len(self.cuts)) / 2

    def rescale(self) -> None:
        """Make the grouped move. The prior, with any ceiling on the cutpoints, enters by acceptance."""
        errors, scaled = self.errors(self.values, self.latent), self._coefficients + self.cuts
        factor = math.sqrt(self.generator.standard_gamma(self.scale_shape()) * 2 / (errors @ errors))
        if self._accept(self.moved(scaled, factor * self.values[scaled]), 0.0):
            self.latent = factor * self.latent

    def carried(self, values: Floats) -> tuple[Floats, float]:
        """Return y* at the same places within other cutpoints, and the log ratio of its densities."""
        old, new = np.zeros((2, len(self.cuts) + 3))  # each category's lower end; 0 where it has none
        old[2:-1], new[2:-1] = self.values[self.cuts], values[self.cuts]
        slopes = np.ones(len(old))
        slopes[1:-2] = (new[2:-1] - new[1:-2]) / (old[2:-1] - old[1:-2])
        latent = (new - slopes * old)[self._categories] + slopes[self._categories] * self.latent
        before, after = self.errors(self.values, self.latent), self.errors(values, latent)
        return latent, float(self._counts @ np.log(slopes[:-1]) + (before @ before - after @ after) / 2)

    def stretch(self, category: int) -> None:
        """Propose a new width for one category. The intercept follows the mean shift of y*."""
        stride = self._stride(("stretch", category), SINGLE_RATE, 2 / math.sqrt(self._counts[category] + 1))
        step = min(max(stride.size * self.generator.standard_normal(), -20.0), 20.0)
        edges, values = [0.0, *self.values[self.cuts].tolist()], self.values.copy()
        change = (edges[category] - edges[category - 1]) * math.expm1(step)
        shifted = (self._counts[category + 1 :].sum() + self._counts[category] / 2) / len(self.latent)
        values[self.cuts[category - 1 :]] += change
        values[0] += change * shifted * (1 - self._persistence(values))
        latent, log_ratio = self.carried(values)
        accepted = self._accept(values, log_ratio + step)
        if accepted:
            self.latent = latent
        self._tune(stride, accepted)
