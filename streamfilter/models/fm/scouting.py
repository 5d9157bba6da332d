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
from streamfilter.models.fm.history import History
from streamfilter.models.fm.rows import Rows
from streamfilter.numerics.compile import Floats, Integers

_SAMPLED_TRADES = 4000
_DEPTH = 5.0  # how far the log of a scale is tried below the most that the changes allow
_SHIFT, _SPREAD_SD, _SWITCH_RATE_SD = 1.5, 0.4, 1.5  # of the cells that try other volatility states
_LANDING_SD = 0.2  # of a lattice that starts again on a scattered cell, in the coordinates that it changed
# What a cell must gain: in nats, and for each trade if only a sample was scored, which drift can mislead.
_LEAST_GAIN, _LEAST_SAMPLED_GAIN = 3.0, 0.1


def sample_blocks(history: History) -> tuple[Integers, float]:
    """Return evenly spaced blocks, the last included, and the gain on them that calls for a move."""
    blocks = history.closed_blocks + 1
    count = min(blocks, max(blocks * _SAMPLED_TRADES // history.trades, 1))
    least_gain = _LEAST_GAIN if count == blocks else _LEAST_SAMPLED_GAIN * history.weighted_trades
    return np.linspace(blocks - 1, 0, count).round().astype(np.int64)[::-1], least_gain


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


def scatter(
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


def landing(point: Floats, left: Gaussian) -> Gaussian:
    """Return where to lay a lattice that leaves a posterior for a scattered point."""
    return Gaussian.from_covariance(point, left.covariance + np.diag(_LANDING_SD**2 * (point != left.mean)))
