"""Looks for a higher peak than the one that the lattice has climbed.

The posterior can have several. Large changes may be put down to noise, to steps or to jumps, and a moving
volatility explains a calm start as well by any of its states. Which is right may show only later, when the
lattice cannot cross the valley between them. So cells are now and then scattered over all of these.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from streamfilter.inference.gaussian import Gaussian
from streamfilter.models.fm.cells import MovingCells
from streamfilter.models.fm.history import History
from streamfilter.models.fm.parameters import Values, state_scores
from streamfilter.models.fm.rows import Rows
from streamfilter.models.fm.sweep import Sweep
from streamfilter.numerics.compile import Floats

# Between two scouts: the fewest trades, and their share of those kept. Each switch can raise a new peak.
_WAITS, _WAITS_WITH_STATES, _LONGEST_WAIT = (1000, 2.0), (250, 0.4), 50_000
SAMPLED_TRADES = 3500
_DEPTH = 10.0  # how far the log of a variance is tried below that of the changes
_LEAST_MOVED = 0.02  # share of the variance, from one part of the model to another
_SHIFT, _STATE_SD, _SWITCH_RATE_SD = 1.0, 0.4, 1.5  # of the cells that try other volatility states
_LANDING_SD = 0.2  # of a lattice that starts again on a scattered cell, in the coordinates that it changed
# What a cell must gain: in nats, and for each trade if only a sample was scored, which drift can mislead.
LEAST_GAIN, _LEAST_SAMPLED_GAIN = 3.0, 0.1


def trades_until_scouting(kept: int, cells: MovingCells) -> int:
    """Return how long to wait for the next scout, when this many trades are kept."""
    least, growth = _WAITS_WITH_STATES if cells.states > 1 else _WAITS
    return min(max(int(growth * kept), least), _LONGEST_WAIT)


def _variance_of_changes(blocks: Sequence[Rows]) -> tuple[float, float]:
    """Return that of the price's changes in ticks, without the wildest, and the mean wait."""
    levels = [np.diff(rows["level"], prepend=rows["level"][:1]) for rows in blocks]
    continues = 1.0 - np.concatenate([rows["opens_session"] for rows in blocks])
    squares = np.sort(np.square(np.concatenate(levels) * continues))
    variance = float(np.minimum(squares, squares[len(squares) * 999 // 1000]).mean()) + 1e-3
    return variance, float(np.mean(np.concatenate([rows["wait"] for rows in blocks]) * continues)) + 1e-9


def _other_shares(present: Floats, whole: float, cells: int, generator: np.random.Generator) -> Floats:
    """Return (cells, parts) variances of a change that its parts might have, if not the present ones."""
    depths = _DEPTH * ((generator.random((cells, len(present))).argsort(axis=0) + 0.5) / cells) ** 2
    # Half of the cells keep the present sum, and move some of it to one part from the rest.
    gains = np.eye(len(present))[generator.integers(len(present), size=cells)]
    moved = _LEAST_MOVED ** ((generator.permutation(cells)[:, None] + 0.5) / cells)
    traded = (1 - moved) * present + moved * gains * present.sum()
    variances: Floats = np.where(np.arange(cells)[:, None] % 8 < 4, traded, whole * np.exp(-depths))
    return variances


def _other_states(lattice: MovingCells, centre: Floats, cells: int, generator: np.random.Generator) -> Values:
    """Return offsets of the coordinates that put the present volatility and rate down to other states."""
    values, shares = lattice.parameters.decode(centre[None], lattice.reference), lattice.state_shares()
    scores, learned = state_scores(len(shares)), lattice.parameters.coordinates
    offsets = {
        name: _STATE_SD * generator.standard_normal(cells) * (name in learned)
        for name in ("log_spread", "log_rate_power")
    }
    was = values["spread"] * scores[shares.argmax()]
    now = values["spread"] * np.exp(offsets["log_spread"]) * generator.choice(scores, cells)
    # Half of the cells also move the levels, which may have been learned from a mixture of states.
    now += (
        _SHIFT
        * np.maximum(values["spread"], 0.5)
        * generator.uniform(-1, 1, cells)
        * (np.arange(cells) % 8 < 4)
    )
    return offsets | {
        "log_volatility": was - now,
        "log_tau": was - now,
        "log_rate": values["rate_power"] * (was - np.exp(offsets["log_rate_power"]) * now),
        "log_switch_rate": _SWITCH_RATE_SD * np.abs(generator.standard_normal(cells)),
    }


def _scatter(
    lattice: MovingCells, mean: Floats, cells: int, blocks: Sequence[Rows], generator: np.random.Generator
) -> Floats:
    """Return (cells, coordinates) points that explain the blocks in other ways than this mean does."""
    centre, tick_size = (
        dict(zip(lattice.parameters.coordinates, mean.tolist(), strict=True)),
        lattice.tick_size,
    )
    # Most cells of a moving volatility keep the shares of the variance, and change its states instead.
    shifted = (np.arange(cells) % 4 > 0) & (lattice.states > 1)
    offsets = _other_states(lattice, mean, cells, generator)
    columns = {name: value + shifted * offsets.get(name, 0.0) for name, value in centre.items()}
    whole, wait = _variance_of_changes(blocks)
    # The noise's variance is odds + 2 odds², and comes twice in a change. A scale's is its square, in units.
    units = {"log_tau": tick_size, "log_volatility": tick_size / math.sqrt(wait), "logit_rho": 1.0}
    scales = {
        name: math.exp(min(centre[name], 40.0)) / unit for name, unit in units.items() if name in centre
    }
    if scales:
        present = [2 * x + 4 * x * x if name == "logit_rho" else x * x for name, x in scales.items()]
        for name, own in zip(
            scales, _other_shares(np.array(present), whole, cells, generator).T, strict=True
        ):
            scale = own / (np.sqrt(1 + 4 * own) + 1) if name == "logit_rho" else np.sqrt(own)
            columns[name] = np.where(shifted, columns[name], np.log(scale * units[name] + 1e-300))
    return np.column_stack(list(columns.values()))


def send_scout(sweep: Sweep, history: History, cells: MovingCells, generator: np.random.Generator) -> None:
    """Start an idle sweep on scattered cells, over evenly spaced blocks. The first is at the posterior."""
    posterior = cells.posterior().mean
    sweep.skipped = (history.trades - 1) // SAMPLED_TRADES
    blocks = [history.block(index) for index in range(0, history.closed_blocks + 1, sweep.skipped + 1)]
    sweep.points = points = _scatter(cells, posterior, sweep.cells, blocks, generator)
    points[0] = posterior
    sweep.lay(cells.reference, cells.tick_size)


def higher_peak(
    scout: Sweep, history: History, earlier: Gaussian, left: Gaussian
) -> tuple[Gaussian | None, float]:
    """Return where to lay a lattice that has to leave its posterior, if it does, and what that gains."""
    assert scout.points is not None
    weights = history.weights * scout.scores.any(axis=1)
    weights *= history.weights.sum() / (weights.sum() or 1.0)
    heights = weights @ scout.scores + earlier.log_density(scout.points)
    point, gain = scout.points[heights.argmax()], float(heights.max() - heights[0])
    if gain <= (_LEAST_SAMPLED_GAIN * history.weighted_trades if scout.skipped else LEAST_GAIN):
        return None, gain
    widening = np.diag(_LANDING_SD**2 * (point != scout.points[0]))
    return Gaussian.from_covariance(point, left.covariance + widening), gain
