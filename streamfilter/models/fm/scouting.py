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
from streamfilter.models.fm.rows import Rows
from streamfilter.models.fm.sweep import Sweep
from streamfilter.numerics.compile import Floats

_BETWEEN_SCOUTS = (1000, 50_000)  # trades; within this range, twice as many as are kept
_SAMPLED_TRADES = 3500
_DEPTH = 5.0  # how far the log of a scale is tried below the most that the changes allow
_SHIFT, _SPREAD_SD, _SWITCH_RATE_SD = 1.5, 0.4, 1.5  # of the cells that try other volatility states
_LANDING_SD = 0.2  # of a lattice that starts again on a scattered cell, in the coordinates that it changed
# What a cell must gain: in nats, and for each trade if only a sample was scored, which drift can mislead.
_LEAST_GAIN, _LEAST_SAMPLED_GAIN = 3.0, 0.1


def trades_until_scouting(kept: int) -> int:
    """Return how long to wait for the next scout, when this many trades are kept."""
    return min(max(2 * kept, _BETWEEN_SCOUTS[0]), _BETWEEN_SCOUTS[1])


def _largest_scales(blocks: Sequence[Rows], tick_size: float) -> dict[str, float]:
    """Return each coordinate at which its part of the model would explain the changes by itself."""
    changes = np.concatenate(
        [np.diff(rows["level"], prepend=rows["level"][:1]) * (1.0 - rows["opens_session"]) for rows in blocks]
    )
    variance = float(np.minimum(changes**2, np.quantile(changes**2, 0.999)).mean()) + 1e-3
    wait = float(np.concatenate([rows["wait"] * (1.0 - rows["opens_session"]) for rows in blocks]).mean())
    log_step = math.log(tick_size * math.sqrt(variance))
    odds = (math.sqrt(1 + 4 * variance) - 1) / 4  # the noise's variance is odds + 2 odds², twice in a change
    return {
        "log_tau": log_step,
        "log_volatility": log_step - math.log(wait + 1e-9) / 2,
        "logit_rho": math.log(odds),
    }


def _scatter(
    centre: dict[str, float],
    cells: int,
    blocks: Sequence[Rows],
    tick_size: float,
    generator: np.random.Generator,
) -> Floats:
    """Return (cells, coordinates) points that explain the blocks in other ways than the centre does."""
    moves = "log_spread" in centre or "log_switch_rate" in centre
    # Most cells of a moving volatility keep the shares of the variance, and shift its states instead.
    shifted = np.arange(cells) % 4 > 0 if moves else np.zeros(cells, dtype=bool)
    shift = _SHIFT * max(math.exp(centre.get("log_spread", 0.0)), 0.5) * generator.uniform(-1, 1, cells)
    offsets = {
        "log_volatility": shift,
        "log_tau": shift,
        "log_rate": shift * math.exp(centre.get("log_rate_power", -math.inf)),
        "log_spread": _SPREAD_SD * generator.standard_normal(cells),
        "log_switch_rate": _SWITCH_RATE_SD * np.abs(generator.standard_normal(cells)),
    }
    columns = {name: value + shifted * offsets.get(name, 0.0) for name, value in centre.items()}
    for name, largest in _largest_scales(blocks, tick_size).items():
        depths = _DEPTH * ((generator.permutation(cells) + 0.5) / cells) ** 2
        if name in columns:
            columns[name] = np.where(shifted, columns[name], largest - depths)
    return np.column_stack(list(columns.values()))


def send_scout(sweep: Sweep, history: History, cells: MovingCells, generator: np.random.Generator) -> None:
    """Start an idle sweep on scattered cells, over evenly spaced blocks. The first is at the posterior."""
    posterior = cells.posterior().mean
    sweep.skipped = (history.trades - 1) // _SAMPLED_TRADES
    blocks = [history.block(index) for index in range(0, history.closed_blocks + 1, sweep.skipped + 1)]
    named = dict(zip(cells.parameters.coordinates, posterior.tolist(), strict=True))
    sweep.points = points = _scatter(named, sweep.cells, blocks, cells.tick_size, generator)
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
    if gain <= (_LEAST_SAMPLED_GAIN * history.weighted_trades if scout.skipped else _LEAST_GAIN):
        return None, gain
    widening = np.diag(_LANDING_SD**2 * (point != scout.points[0]))
    return Gaussian.from_covariance(point, left.covariance + widening), gain
