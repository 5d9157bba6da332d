"""Edges of the bins for `bins = "auto"`, scaled to an instrument's moves."""

from __future__ import annotations

import numpy as np

from streamfilter.numerics.compile import Floats

MOVES_TO_CHOOSE = 200  # a few large moves hold most of the squares, so fewer would often miss them
_MULTIPLES = (0, 0.25, 0.5, 1, 2, 4, 8)  # of the root mean square move
_LARGEST_MOVE = 1e5  # ticks, so that the edges are ones that the settings could state


def scaled_bins(moves: Floats) -> tuple[int, ...]:
    """Return rising edges, from 1, for price changes of these many ticks. Zeros are passed over."""
    sizes = np.minimum(np.abs(moves[moves != 0]), _LARGEST_MOVE)
    typical, edges = float(np.sqrt(np.mean(sizes**2))) if len(sizes) else 1.0, [0]
    for multiple in _MULTIPLES:
        edges.append(max(round(multiple * typical), edges[-1] + 1))
    return tuple(edges[1:])


NARROWEST_BINS = scaled_bins(np.ones(1))
