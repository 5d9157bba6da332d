"""The filter's memory.

A lane is one parameter cell in one volatility state. It has a posterior weight, and a distribution of the
value given that cell and state. Lanes come in blocks of `lanes.WIDTH`, and each block has the rows below.
Lengths are in ticks and times in seconds.
"""

from typing import Any

import numpy as np

# A block's coefficients. The drift and the volatility are those at the reference price.
DRIFT, DRIFT_SLOPE, VOLATILITY, VOLATILITY_SLOPE, TRADE_SD, RHO, DECAY = range(7)
SWITCH_RATE, LOG_RATE, RATE_SLOPE, ALPHA, BETA, COEFFICIENTS = range(7, 13)
# Its working rows, which carry nothing from one trade to the next. The density's nodes come last.
STEP_MEAN, STEP_VARIANCE, TOTAL, WEIGHT, SPARE, DENSITY = range(COEFFICIENTS, COEFFICIENTS + 6)
# Rows of `weights`. The lanes' sum to one, with the volatility state as the slower index. The others have a
# place for each cell: its weight when it was laid, and its log likelihood of the trades last scored.
LANE_WEIGHTS, LAID_WEIGHTS, SCORES = range(3)
# Rows of `tally`: prices in α's class, in β's class, and all prices. The first two also index `moves`.
TALLY_ROWS = ("alpha", "beta", "all")
ALPHA_CLASS, BETA_CLASS, ALL_PRICES = range(len(TALLY_ROWS))
# Its columns. A block of trades ends when the value has travelled far enough to forget its residue.
TALLY_COLUMNS = ("count", "in_block", "squares", "products")
PRICES, IN_BLOCK, SQUARES, PRODUCTS = range(len(TALLY_COLUMNS))
# Rows of `outcomes`: the largest change in ticks of each, the last forecast before it was hedged, and fading
# counts of how often each has come and has been expected.
EDGES, UNHEDGED, OBSERVED, EXPECTED = range(4)
# Rows of `last_second`, the filtered volatility weighted by time: before the latest wait, and during it.
SPANS, MOMENTS = ("earlier", "latest"), ("weight", "mean", "square")
EARLIER, LATEST = range(len(SPANS))
HEDGE_SHARES = (1e-6, 0.003, 0.015, 0.05, 0.12, 0.25, 0.45, 0.65, 0.85, 1.0)
FORECAST_NODES, FORECAST_LINES = 512, 8

# The scalars that a snapshot keeps of any filter.
WINDOW = {
    "anchor": np.int64,  # the price level from which nodes are numbered
    "origin": np.int64,  # the number of the window's first node
    "count": np.int64,  # nodes in use
    "last_level": np.int64,
    "spacing": np.float64,  # between nodes: a power of two
}
# Those that it also keeps of the filter that publishes.
PUBLISHING = {
    "seen": np.int64,  # trades in all
    "age": np.int64,  # trades since the parameter cells were last revised
    "jumps": np.int64,  # that left the window behind
    "tick_size": np.float64,  # 0 until the first trade
    "ess": np.float64,
    "value": np.float64,
    "evidence": np.float64,  # the log marginal likelihood
    "owed": np.float64,  # what corrections have added to it, and has yet to be published
    "alpha": np.float64,  # with beta, the tally's estimate or the posterior mean
    "beta": np.float64,
    "block_start": np.float64,  # the value when the tally's open block began
    "recent_trades": np.float64,  # with recent_seconds, fading sums whose ratio is the rate of trading
    "recent_seconds": np.float64,
}
# And those by which that filter chooses the spacing.
RULER = {
    "trades": np.int64,
    "log2_spacing": np.int64,
    "fast_lag": np.float64,  # the price less its fast average
    "slow_lag": np.float64,
    "step": np.float64,  # the value's usual step
    "log_change": np.float64,  # the mean of log(1 + |change|)
}
# Those that follow from the settings and the rest of the state.
_DERIVED = {
    "nodes": np.int64,  # the most in the window
    "cells": np.int64,
    "states": np.int64,  # of volatility
    "sloped": np.int64,  # whether the drift or the volatility depends on the value
    "timed": np.int64,  # whether waiting times are observations
    "counting": np.int64,  # whether α and β come from the tally
    "pause_at": np.int64,  # a count of trades at which to return to Python
    "next_trade": np.int64,  # of those that the kernel was given, when it has paused among them
    "next_row": np.int64,  # where the next trade is written down
    "chosen_spacing": np.float64,  # the user's, or 0
    "jump_probability": np.float64,
    "reference": np.float64,  # the first price
    "min_ess": np.float64,
    "tally_kept": np.float64,  # the share of the tally that survives a trade
    "laid_variance": np.float64,  # of the log evidence's error, when the cells were laid
    "uneven_variance": np.float64,  # what is added to that for each unit of 1 / ess
}
_TABLES = {
    "tally": (np.float64, (len(TALLY_ROWS), len(TALLY_COLUMNS))),
    "classes": (np.float64, (2, 2)),  # see `clustering.class_table`
    "last_second": (np.float64, (len(SPANS), len(MOMENTS))),
    "hedge_weights": (np.float64, (len(HEDGE_SHARES),)),
}
SCALARS = np.dtype(
    [*WINDOW.items(), *PUBLISHING.items(), *RULER.items(), *_DERIVED.items(), *_TABLES.items()]
)
Scalars = Any  # one record of SCALARS
