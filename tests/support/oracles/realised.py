"""Local realised volatility, which owes nothing to any model."""

import numpy as np

LEAST_TRADES, LEAST_SECONDS = 50, 1.0


def local_volatility(ts, prices, tick_size, lag):
    """Return it at each trade, in price per root second, over the longer of a second and 50 trades.

    It is from the price's changes over `lag` trades, so a longer lag is less inflated by trading noise. One
    tick is added to them, since a still price may hide that much.
    """
    seconds, places = (ts - ts[0]) / 1e9, np.arange(len(ts))
    squares = np.cumsum((prices - prices[(places - lag).clip(0)]) ** 2) / lag
    starts = np.minimum(np.searchsorted(seconds, seconds - LEAST_SECONDS) - 1, places - LEAST_TRADES).clip(0)
    spans = np.maximum(seconds - seconds[starts], LEAST_SECONDS)
    return np.sqrt((squares - squares[starts] + tick_size**2) / spans)
