"""The other peaks of a moving volatility's posterior.

Until every state has been seen, a level that has been seen could belong to any of them, and each choice has
its own σ and `spread`. The lattice can follow only one. A survey weighs the rest: its cells keep the present
level, give it to each state in turn, and step through `spread`. Across those lines the
posterior is taken to be as wide as it is at the lattice.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfilter.errors import MisfitSnapshotError
from streamfilter.messages import Posterior
from streamfilter.models.fm.cells import MovingCells
from streamfilter.models.fm.parameters import state_scores
from streamfilter.models.fm.posterior import marginals_of
from streamfilter.numerics.compile import Floats
from streamfilter.state.layout import Array, Field, Group

_SCALES = ("log_volatility", "log_tau")
_REACH = 0.9  # in the log of `spread`. It doubles or halves if two levels are neighbours, or are not
_OWN_SDS = 3.0  # along the lattice's own line and across it, within which the mass is the lattice's
_NEGLIGIBLE = 1e-3


class Survey(NamedTuple):
    """Points, of which the first stands for the lattice's peak, and what each counts for."""

    points: Floats  # (cells, coordinates)
    weights: Floats  # (cells,) the length of line that each stands for, or once weighed its probability

    def weighed(self, log_densities: Floats) -> Survey | None:
        """Return it with the probabilities that these heights give, unless the lattice has nearly all."""
        masses = self.weights * np.exp(np.maximum(log_densities - log_densities.max(), -200.0))
        masses /= masses.sum()
        return Survey(self.points, masses) if masses[0] < 1 - _NEGLIGIBLE else None

    @property
    def missing_evidence(self) -> float:
        """What the lattice's log evidence lacks, once the points have been weighed."""
        return -math.log(self.weights[0])

    def marginals(self, cells: MovingCells) -> dict[str, tuple[Floats, Floats]]:
        """Return the marginals over all the peaks, of the parameters in which those differ."""
        own, weights = cells.learned(), np.append(self.weights[0] * cells.weights(), self.weights[1:])
        others = cells.learned_at(self.points).items()
        return marginals_of(
            {name: np.append(own[name], each[1:]) for name, each in others if np.ptp(each)}, weights
        )

    def mixed(self, found: dict[str, Posterior], cells: MovingCells) -> dict[str, Posterior]:
        """Return the means and sds over all the peaks, given those of the lattice."""
        mixed = dict(found)
        for name, values in cells.learned_at(self.points).items():
            if np.ptp(values):
                means = np.append(found[name].mean, values[1:])
                mean = float(self.weights @ means)
                between = math.sqrt(self.weights @ np.square(means - mean))
                mixed[name] = Posterior(mean, math.hypot(found[name].sd, between))
        return mixed


def _checked_survey(points: Floats, weights: Floats) -> Survey:
    if not (weights[0] > 0 and weights.min() >= 0 and np.isfinite(weights @ points).all()):
        raise MisfitSnapshotError("are out of range, or their points are", "weights")
    return Survey(points, weights)


def survey_field(cells: int, names: tuple[str, ...]) -> Field:
    """Return how a survey is stored."""
    points = Array(np.float64, cell=cells, coordinate=names)
    return Group(_checked_survey, points=points, weights=Array(np.float64, cell=cells))


def has_rivals(cells: MovingCells) -> bool:
    """Return whether there are states, and a level to learn that they could trade."""
    return cells.states > 1 and any(name in cells.parameters.coordinates for name in _SCALES)


def _sds(values: Floats, weights: Floats) -> Floats:
    sds: Floats = np.sqrt(np.square(values - (values @ weights)[..., None]) @ weights) + 1e-9
    return sds


def plan_survey(cells: MovingCells, generator: np.random.Generator) -> Survey:
    """Return the points at which to filter the kept trades."""
    names, weights = cells.parameters.coordinates, cells.weights()
    values, scores = (
        cells.parameters.decode(cells.points, cells.reference),
        state_scores(cells.states),
    )
    log_multipliers, log_spreads = np.outer(scores, values["spread"]), np.log(values["spread"] + 1e-30)
    known = int(cells.state_shares().argmax())
    level_sd = _sds(cells.points.T[np.isin(names, _SCALES)] + log_multipliers[known], weights).min()

    # Each point has a state to give that level to, and an offset in the log of `spread`.
    steps, states = np.divmod(np.arange(-1, len(weights) - 1), len(scores))
    lengths, offsets = 1 / np.bincount(states[1:])[states], np.zeros(len(weights))
    states[0], lengths[0], own = known, 1.0, np.ones(len(weights), dtype=bool)
    if "log_spread" in names:
        lengths, own_sd = 2 * _REACH * lengths, _sds(log_spreads, weights)
        offsets[1:] = (steps[1:] + generator.random()) * lengths[1:] - _REACH
        lengths[0], own = math.sqrt(2 * math.pi) * own_sd, np.abs(offsets) < _OWN_SDS * own_sd
    spreads = np.exp(weights @ log_spreads + offsets)
    own &= spreads * np.abs(scores[states] - scores[known]) < _OWN_SDS * level_sd
    lengths[1:] *= ~own[1:]

    # The level stays where it is, and so does the rate of trading at that level.
    mean, was, now = weights @ cells.points, log_multipliers[known], spreads * scores[states]
    power = cells.parameters.decode(mean[None], cells.reference)["rate_power"]
    moves = dict.fromkeys(_SCALES, weights @ was - now)
    moves |= {"log_spread": offsets, "log_rate": weights @ (values["rate_power"] * was) - power * now}
    return Survey(mean + np.column_stack([moves.get(name, 0 * now) for name in names]), lengths)
