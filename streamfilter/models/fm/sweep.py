"""One pass of the filter over a history, on cells that stay where they are."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamfilter.errors import MisfitSnapshotError
from streamfilter.inference.gaussian import Gaussian
from streamfilter.models.fm.cells import gaussian_field
from streamfilter.models.fm.filters import ValueFilter
from streamfilter.models.fm.history import LONGEST_BLOCK, History
from streamfilter.models.fm.lattice import moments, standard_rule
from streamfilter.models.fm.parameters import DRIFTS, MAY_VANISH, SLOPES, Parameterisation
from streamfilter.models.fm.quadrature import climb
from streamfilter.models.fm.surface import KrigedSurface, is_shape, plain_shape
from streamfilter.numerics.compile import Floats, Singles
from streamfilter.state.layout import COUNT, Array, Group, Layout, OrNone, Scalar, UpTo
from streamfilter.state.stateful import Part, Stateful

# A surface's cost grows as the cube of its cells. More than these make several, whose heights are averaged.
CELLS_PER_SURFACE = 256
_STRETCH, _WIDENING = 1.3, 0.4  # of the posterior's sds: always, and more at a width of 1
_TAIL = 0.4  # the further stretch of a scale whose posterior is a plateau, which has a long tail
_COMPACTION = 0.5  # the power by which the cells are drawn to one radius: outliers would spoil the surface
_REACH = 0.15  # the sd that is added to those, in coordinates: about a change of 15% in a volatility
# But no more than so many sds. A drift or a slope has no natural unit, and moves by few of them.
_MOST_REACH, _MOST_SLOPE_REACH = 20.0, 2.0
# A floor over the scale's mean: for each unit of its squared coefficient of variation, and at most.
_FLOOR_PER_VARIATION, _HIGHEST_FLOOR = 30.0, 8.0
_NO_FLOOR = -1000.0
_TUNED_AT_ONCE = 2  # numbers of a shape, so that no trade waits long


class Frame(NamedTuple):
    """A Gaussian over the coordinates log(exp(x) + exp(`log_floors`)) of points x."""

    log_floors: Floats
    gaussian: Gaussian

    def points_at(self, standard: Floats) -> Floats:
        """Return the points at these standard coordinates. One that falls below a floor is mirrored in it."""
        softened = self.gaussian.from_standard(standard)
        above = np.expm1(np.minimum(self.log_floors - softened, 50))
        points: Floats = softened + np.log(np.abs(above) + 1e-12)
        return points


class Sweep(Stateful):
    """Each cell's log likelihood of each block that the pass has reached. It is idle until it has cells.

    Cells that are spread in a frame have a surface through them. Those of a scout have none.
    """

    def __init__(self, values: ValueFilter, parameters: Parameterisation) -> None:
        self._filter, self._parameters, self.cells = values, parameters, len(values.base)
        self._rule = standard_rule(min(self.cells, CELLS_PER_SURFACE), len(parameters.coordinates))
        radii = np.linalg.norm(self._rule.points, axis=1, keepdims=True)
        self._design = self._rule.points * (radii.mean() / radii) ** _COMPACTION
        self._may_vanish = np.isin(parameters.coordinates, MAY_VANISH)
        self._most_reach = np.where(np.isin(parameters.coordinates, SLOPES), _MOST_SLOPE_REACH, _MOST_REACH)
        self.stop()

    def layout(self) -> Layout:
        """Return what a snapshot keeps."""
        names = self._parameters.coordinates
        return {
            "points": OrNone(Array(np.float64, cell=self.cells, coordinate=names)),
            "frame": OrNone(
                Group(Frame, log_floors=Array(np.float64, coordinate=names), gaussian=gaussian_field(names))
            ),
            "shape": Array(np.float64, number=(*names, "nugget")),
            "tuned_places": Scalar(int, 0, len(names) + 1),  # of that shape, which suit these cells
            "skipped": COUNT,  # blocks after each that is scored
            "scores": Array(np.float32, block=UpTo(), cell=self.cells),
            "scored": Scalar(int, 0, LONGEST_BLOCK),  # rows of the last block that it has reached
            "filter": Part(self._filter),
        }

    def check(self, history: History, may_scout: bool) -> None:
        """Refuse a saved pass that does not fit this history."""
        if not is_shape(self.shape):
            raise MisfitSnapshotError("is out of range", "shape")
        if not (self.frame is None if self.points is None else np.isfinite(self.points).all()):
            raise MisfitSnapshotError("are not those of a pass", "points")
        if self.running and not (self.frame or may_scout):
            raise MisfitSnapshotError("is missing", "frame")
        if self.running and not (self.tuned or may_scout):
            raise MisfitSnapshotError("are too few", "tuned_places")
        most = history.closed_blocks + 1 if self.running else 1
        if not 1 <= len(self.scores) <= most or not np.isfinite(self.scores).all():
            raise MisfitSnapshotError("are not those of the history's blocks", "scores")

    @property
    def running(self) -> bool:
        """Whether the pass has cells."""
        return self.points is not None

    def stop(self) -> None:
        """Give up the cells."""
        self.points: Floats | None = None
        self.frame: Frame | None = None
        self._surfaces: list[KrigedSurface] = []
        self.shape, self.tuned_places, self.skipped = plain_shape(len(self._may_vanish)), 0, 0
        self._rewind()

    def _rewind(self) -> None:
        self.scores: Singles = np.zeros((1, self.cells), dtype=np.float32)
        self.scored = 0
        self._filter.restart()

    def spread(
        self, points: Floats, weights: Floats, lead: Floats, width: float, generator: np.random.Generator
    ) -> None:
        """Take cells that spread by `width` beyond the posterior that these weighted points stand for.

        They lie `lead` ahead of it, and stretch that much further along the way.

        A scale that may be near zero gets a high floor. Its likelihood is smooth in the scale itself, and
        cells spread evenly in its log would fall off a cliff.

        The cells are turned at random, so that another seed shows the error that they leave.
        """
        points = points + lead
        top = points.max(axis=0)
        scales = moments(np.exp(points - top), weights)
        variation = scales.covariance.diagonal() / scales.mean**2
        heights = np.minimum(_FLOOR_PER_VARIATION * variation, _HIGHEST_FLOOR) * scales.mean
        floors = np.where(self._may_vanish, top + np.log(heights + 1e-30), _NO_FLOOR)
        found = moments(np.logaddexp(points, floors), weights)
        variances = found.covariance.diagonal()
        added = np.minimum(_REACH**2, self._most_reach**2 * variances + 1e-20)
        covariance = (_STRETCH + width * _WIDENING) ** 2 * found.covariance + np.diag(width**2 * added)
        stretch = 1 + _TAIL * self._may_vanish * np.minimum(variation, 1.0)
        covariance *= np.outer(stretch, stretch)
        stride = np.logaddexp(weights @ points + lead, floors) - np.logaddexp(weights @ points, floors)
        covariance += np.outer(stride, stride)
        self.frame = frame = Frame(floors, Gaussian.from_covariance(found.mean, covariance))
        draws = generator.standard_normal((self.cells // len(self._rule.points), *covariance.shape))
        self.points = np.vstack([frame.points_at(self._design @ turn) for turn in np.linalg.qr(draws).Q])

    def lay(self, reference: float, tick_size: float) -> None:
        """Give the filter the cells' parameters."""
        assert self.points is not None
        self._filter.lay(self._parameters.decode(self.points, reference), reference, tick_size)

    def standardise(self, points: Floats) -> Floats:
        """Return points in coordinates in which the cells were laid on a standard normal."""
        assert self.frame
        log_floors, gaussian = self.frame
        return (np.logaddexp(points, log_floors) - gaussian.mean) @ gaussian.root

    @property
    def surfaces(self) -> list[KrigedSurface]:
        """What interpolates between the cells."""
        if not self._surfaces:
            assert self.points is not None
            drifts = sum(name in DRIFTS for name in self._parameters.coordinates)
            designs = self.standardise(self.points).reshape(-1, *self._rule.points.shape)
            self._surfaces = [KrigedSurface(each, drifts) for each in designs]
        if self.tuned and self._surfaces[0].shape is not self.shape:
            for surface in self._surfaces:
                surface.take_shape(self.shape)
        return self._surfaces

    @property
    def tuned(self) -> bool:
        """Whether the whole shape has been suited to these cells."""
        return self.tuned_places == len(self.shape)

    def tune(self, weights: Floats) -> None:
        """Suit the next few numbers of the shape to the blocks' likelihoods, each raised to its weight."""
        places = range(self.tuned_places, min(self.tuned_places + _TUNED_AT_ONCE, len(self.shape)))
        heights = weights @ self.scores[:, : len(self._rule.points)]
        self.shape, self.tuned_places = self.surfaces[0].best_shape(self.shape, heights, places), places.stop

    def uphill(self, weights: Floats, earlier: Gaussian) -> tuple[Gaussian, float]:
        """Return where the cells alone say that the posterior lies, and the log density at the highest."""
        assert self.points is not None
        heights = weights @ self.scores + earlier.log_density(self.points)
        return climb(self.points, heights), float(heights.max())

    def advance(self, history: History, allowance: int) -> bool:
        """Filter up to this many more trades, and return whether the pass has reached the last."""
        while True:
            index = len(self.scores) - 1
            rows = history.block(index)[self.scored : self.scored + allowance]
            if len(rows):
                self.scores[-1] += self._filter.score(rows)
                self.scored, allowance = self.scored + len(rows), allowance - len(rows)
            if index == history.closed_blocks or not allowance:
                return index == history.closed_blocks and self.scored >= history.open_trades
            if skipped := min(self.skipped, history.closed_blocks - index - 1):
                self._filter.restart()
            self.scores = np.vstack([self.scores, np.zeros((skipped + 1, self.cells), np.float32)])
            self.scored = 0

    def drop(self, blocks: int) -> None:
        """Follow a history that has dropped this many of its oldest blocks."""
        if blocks < len(self.scores):
            self.scores = self.scores[blocks:]
        else:
            self._rewind()
