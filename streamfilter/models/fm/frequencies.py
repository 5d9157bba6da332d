"""What the method of relative frequency publishes: α and β, and the error that they put into ρ."""

from __future__ import annotations

import math

from streamfilter.messages import Posterior
from streamfilter.models.fm.arrays import ALL_PRICES, IN_BLOCK, PRICES, PRODUCTS, SQUARES, Scalars
from streamfilter.models.fm.clustering import CLUSTERING_NAMES, FIXED, SHARE

_ODDS_PER_MISPLACED = 1.25  # by which simulated errors of ρ have a mean square of one sd


def with_clustering(found: dict[str, Posterior], s: Scalars, kept: float) -> dict[str, Posterior]:
    """Add α and β where they are not fixed, with standard errors from the spread between blocks.

    The sd of ρ gains what their errors do to this `kept` share of the trades.
    """
    tally, classes, found = s["tally"], s["classes"], dict(found)
    trades, open_trades, squared_trades = tally[ALL_PRICES, [PRICES, IN_BLOCK, SQUARES]].tolist()
    if not trades:
        return found
    movable, blocks = 1 - float(classes[:, SHARE].sum()), trades**2 / (squared_trades + open_trades**2)
    variances = 0.0
    for row, name in enumerate(CLUSTERING_NAMES):
        count, in_block, squares, products = tally[row, [PRICES, IN_BLOCK, SQUARES, PRODUCTS]].tolist()
        share, fixed = classes[row, [SHARE, FIXED]].tolist()
        if fixed >= 0:
            continue
        frequency = count / trades
        spread = squares - 2 * frequency * products + frequency**2 * squared_trades
        spread += (in_block - frequency * open_trades) ** 2
        # A few blocks say little of their own spread. The last term is a uniform's variance at one block.
        spread = max(spread * blocks / max(blocks - 2, 1.0), count * (1 - frequency))
        variance = spread / (trades * movable) ** 2 + 1 / (12 * blocks**6)
        found[name] = Posterior(min(max((frequency - share) / movable, 0.0), 1.0), math.sqrt(variance))
        variances += variance
    if "rho" in found:
        # Each price was filtered with the estimates of its time, whose variance fell as one over the blocks.
        # The moves that they misplace, as a share of the prices that stay, raise ρ's odds in proportion.
        mean, sd = found["rho"].mean, found["rho"].sd
        staying = 1 - movable * float(s["alpha"] + s["beta"])
        misplaced = kept * movable * math.sqrt(variances * (1 + math.log(blocks))) / staying
        found["rho"] = Posterior(mean, math.hypot(sd, mean * (1 - mean) * _ODDS_PER_MISPLACED * misplaced))
    return found
