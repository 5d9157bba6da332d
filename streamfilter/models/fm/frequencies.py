"""What the method of relative frequency publishes: α and β, and their errors."""

from __future__ import annotations

import math

from streamfilter.messages import Posterior
from streamfilter.models.fm.arrays import ALL_PRICES, IN_BLOCK, PRICES, PRODUCTS, SQUARES, Scalars
from streamfilter.models.fm.clustering import CLUSTERING_NAMES, FIXED, SHARE


def clustering_estimates(s: Scalars) -> dict[str, Posterior]:
    """Return α and β where they are not fixed, with standard errors from the spread between blocks."""
    trades, open_trades, squared_trades = s["tally"][ALL_PRICES, [PRICES, IN_BLOCK, SQUARES]].tolist()
    if not trades:
        return {}
    movable = 1 - float(s["classes"][:, SHARE].sum())
    blocks = trades**2 / (squared_trades + open_trades**2)
    found = {}
    for row, name in enumerate(CLUSTERING_NAMES):
        count, in_block, squares, products = s["tally"][row, [PRICES, IN_BLOCK, SQUARES, PRODUCTS]].tolist()
        share, fixed = s["classes"][row, [SHARE, FIXED]].tolist()
        frequency = count / trades
        spread = squares - 2 * frequency * products + frequency**2 * squared_trades
        spread += (in_block - frequency * open_trades) ** 2
        # A few blocks say little about their own spread: the last term is a uniform's variance at one block.
        variance = max(spread, count * (1 - frequency)) / (trades * movable) ** 2 + 1 / (12 * blocks**3)
        if fixed < 0:
            found[name] = Posterior(min(max((frequency - share) / movable, 0.0), 1.0), math.sqrt(variance))
    return found
