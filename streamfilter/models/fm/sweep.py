"""One pass of the filter over a history, on cells that stay where they are."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from streamfilter.errors import MisfitSnapshotError
from streamfilter.inference.gaussian import Gaussian
from streamfilter.models.fm.cells import bell_field
from streamfilter.models.fm.filters import ValueFilter
from streamfilter.models.fm.history import LONGEST_BLOCK, History
from streamfilter.models.fm.lattice import moments, standard_rule
from streamfilter.models.fm.parameters import MAY_VANISH, Parameterisation, Values
from streamfilter.models.fm.quadrature import Bell, bell_towards
from streamfilter.models.fm.rows import Rows
from streamfilter.models.fm.surface import KrigedSurface, is_shape, plain_shape
from streamfilter.numerics.compile import Floats, Singles
from streamfilter.state.layout import Array, Layout, OrNone, Scalar, UpTo
from streamfilter.state.stateful import Part, Stateful

_WIDENING = 0.7  # of the posterior's sds, at a width of 1
_REACH = 0.15  # the sd that is added to those, in coordinates: about a change of 15% in a volatility
_MOST_REACH = (
    20.0  # but no more than so many sds, since a slope such as b is known to a tiny part of its unit
)
# A floor over the scale's mean: for each unit of its squared coefficient of variation, and at most.
_FLOOR_PER_VARIATION, _HIGHEST_FLOOR = 30.0, 8.0


class Sweep(Stateful):
    """Each cell's log likelihood of each block that the pass has reached. It is idle until `begin`."""

    def __init__(self, values: ValueFilter, parameters: Parameterisation) -> None:
        self._filter, self._parameters = values, parameters
        self.cells = len(values.arrays.base)
        self._rule = standard_rule(self.cells, len(parameters.coordinates))
        self.turn = np.eye(len(parameters.coordinates))
        self.stop()

    def layout(self) -> Layout:
        """Return what a snapshot keeps."""
        names = self._parameters.coordinates
        return {
            "bell": OrNone(bell_field(names)),
            "turn": Array(np.float64, row=names, column=names),  # the rotation of the cells on the bell
            "shape": Array(np.float64, number=(*names, "nugget")),
            "scores": Array(np.float32, block=UpTo(), cell=self.cells),
            "scored": Scalar(int, 0, LONGEST_BLOCK),
            "filter": Part(self._filter),
        }

    def check(self, history: History) -> None:
        """Refuse a saved pass that does not fit this history."""
        if not is_shape(self.shape):
            raise MisfitSnapshotError("is out of range", "shape")
        if not np.allclose(self.turn @ self.turn.T, np.eye(len(self.turn))):
            raise MisfitSnapshotError("is not a rotation", "turn")
        most = history.closed_blocks + 1 if self.running else 1
        if not 1 <= len(self.scores) <= most or not np.isfinite(self.scores).all():
            raise MisfitSnapshotError("are not those of the history's blocks", "scores")

    @property
    def running(self) -> bool:
        """Whether the pass has cells."""
        return self.bell is not None

    def standardise(self, points: Floats) -> Floats:
        """Return points in coordinates in which the cells were laid on a standard normal."""
        assert self.bell
        return (self.bell.soften(points) - self.bell.gaussian.mean) @ self.bell.gaussian.root

    def tune(self, weights: Floats) -> None:
        """Suit the surface to the likelihood of the blocks, each raised to its weight."""
        self.surface.tune(weights @ self.scores)
        self.shape = self.surface.shape

    def uphill(self, weights: Floats, earlier: Gaussian) -> Bell:
        """Return a bell nearer the posterior, from the cells alone. It serves where the surface fails."""
        assert self.bell
        log_densities = weights @ self.scores + earlier.log_density(self._points)
        return bell_towards(
            self._points, self._rule.weights, log_densities - self.bell.log_density(self._points)
        )

    def stop(self) -> None:
        """Give up the cells."""
        self.bell: Bell | None = None
        vars(self).pop("surface", None)  # which is as large as the filter
        self.shape = plain_shape(len(self._parameters.coordinates))
        self._rewind()

    def _rewind(self) -> None:
        self.scores: Singles = np.zeros((1, self.cells), dtype=np.float32)
        self.scored = 0  # rows of the last block that it has reached
        self._filter.restart()

    def begin(self, posterior: Bell, width: float, shape: Floats, generator: np.random.Generator) -> None:
        """Start from the oldest block, with cells that spread beyond a posterior by `width`.

        A scale that may be near zero gets a high floor. Its likelihood is smooth in the scale itself, and
        cells spread evenly in its log would fall off a cliff.

        The cells are turned at random, so that another seed shows the error that they leave.
        """
        points, real = posterior.lay(self._rule)
        points, weights = points[real], self._rule.weights[real] / self._rule.weights[real].sum()
        top = points.max(axis=0)
        scales = moments(np.exp(points - top), weights)
        variation = scales.covariance.diagonal() / scales.mean**2
        heights = np.minimum(_FLOOR_PER_VARIATION * variation, _HIGHEST_FLOOR) * scales.mean
        floors = top + np.log(heights + 1e-30)
        floors = np.where(np.isin(self._parameters.coordinates, MAY_VANISH), floors, points.min(axis=0) - 100)
        found = moments(np.logaddexp(points, floors), weights)
        variances, axes = np.linalg.eigh(found.covariance)
        added = np.minimum(_REACH**2, _MOST_REACH**2 * variances)
        covariance = axes * ((1 + width * _WIDENING) ** 2 * variances + width**2 * added) @ axes.T
        self.bell, self.shape = Bell(floors, Gaussian.from_covariance(found.mean, covariance)), shape
        self.turn = np.linalg.qr(generator.standard_normal(self.turn.shape)).Q
        self._rewind()

    def lay(self, reference: float, tick_size: float) -> None:
        """Work out the cells' coefficients, and what interpolates between them."""
        assert self.bell
        self._points = points = self.bell.lay(self._rule._replace(points=self._rule.points @ self.turn))[0]
        self.surface: KrigedSurface = KrigedSurface(self.standardise(points), self.shape)
        self._filter.lay(self._parameters.decode(points, reference), reference, tick_size)

    def advance(self, history: History, allowance: float) -> float:
        """Filter block by block until about `allowance` trades are done. Return what is left of it."""
        while allowance > 0:
            rows = history.block(len(self.scores) - 1)
            self.scores[-1] += self._filter.score(rows[self.scored :])
            allowance, self.scored = allowance - (len(rows) - self.scored), len(rows)
            if len(self.scores) > history.closed_blocks:
                break
            self.scores, self.scored = np.pad(self.scores, ((0, 1), (0, 0))), 0
        return allowance

    def try_out(
        self, values: Values, reference: float, tick_size: float, blocks: Mapping[int, Rows]
    ) -> Floats:
        """Return the (blocks, cells) log likelihoods of other cells, on a pass that is idle."""
        self._filter.lay(values, reference, tick_size)
        scores = []
        for index, rows in blocks.items():
            if index - 1 not in blocks:
                self._filter.restart()
            scores.append(self._filter.score(rows))
        self._rewind()
        return np.array(scores)

    def has_finished(self, history: History) -> bool:
        """Return whether the pass has reached the last trade."""
        reached = len(self.scores) - 1, self.scored
        return self.running and reached == (history.closed_blocks, history.open_trades)

    def drop(self, blocks: int) -> None:
        """Follow a history that has dropped this many of its oldest blocks."""
        if blocks < len(self.scores):
            self.scores = self.scores[blocks:]
        else:
            self._rewind()
