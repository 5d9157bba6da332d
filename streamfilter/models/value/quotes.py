"""The value where a trade comes with quotes: the mid, plus the way that it is expected to move.

That move is a Bayesian linear regression on `SIGNS`. Its target is the sum of the mid's later changes,
discounted by `_DISCOUNT` a trade. A fading trace of the signs gives the regression's sums as those changes
arrive (Sutton 1988), so no past trade is kept.
"""

from __future__ import annotations

import math

import numpy as np

from streamfilter.models.value.records import Fields, Records, Struct, record_type
from streamfilter.numerics.compile import Floats, inline, subroutine

# Each is a price less the mid: the mid weighted by the quotes' sizes, the trade, and the trades' own value.
SIGNS = ("weighted_mid", "price", "filtered")
_SIGN_COUNT = len(SIGNS)
_PRIOR_MEANS, _PRIOR_SD = (0.5, 0.0, 0.0), 0.5
_HORIZON = 30  # trades
_DISCOUNT = 1 - 1 / _HORIZON
_LARGEST_CHANGE = 10.0  # typical moves; a jump of the mid must not swing the regression
# A quote is absurd if it is further from the trade than both of these.
_FARTHEST_MOVES, _FARTHEST_SHARE = 50.0, 0.01
# Quotes have frozen, or come late, if most recent orders began more than so many typical moves outside them.
_MISS, _MISS_RATE = 2.0, 0.2

_PER_SIGN = {"sign": SIGNS}
FIELDS: Fields = {
    "last_mid": float,  # 0 until the session has had one
    "missed": float,  # the share of recent orders that began outside the quotes
    "count": float,
    "squared_changes": float,
    "trace": _PER_SIGN,
    "with_target": _PER_SIGN,
    "products": {"sign": SIGNS, "other": SIGNS},
    "coefficients": _PER_SIGN,
}
BOOK = record_type(FIELDS)


def new_book() -> Records:
    """Return the prior."""
    book = np.zeros(1, BOOK)
    book["coefficients"] = _PRIOR_MEANS
    return book


@inline
def are_usable(quotes: Floats, price: float, typical_move: float) -> bool:
    """Whether there are both quotes, in order and near the trade. All are in the units of the price."""
    reach = max(_FARTHEST_MOVES * typical_move, _FARTHEST_SHARE * price)
    return bool(max(price - reach, 0.0) < quotes[0] <= quotes[1] < price + reach)


@subroutine
def keep_up(book: Struct, quotes: Floats, price: float, typical_move: float, begins_order: bool) -> bool:
    """Whether the quotes follow the trades. The later prints of an order may walk far past sound quotes."""
    if begins_order:
        missed = max(quotes[0] - price, price - quotes[1]) > _MISS * typical_move
        book.missed += _MISS_RATE * (missed - book.missed)
    if book.missed > 0.5:
        book.last_mid = 0.0  # their catching up is no move to learn from
    return bool(book.missed <= 0.5)


@subroutine
def value_from_quotes(
    book: Struct, quotes: Floats, price: float, filtered: float, typical_move: float, kept: float
) -> tuple[float, float]:
    """Learn from usable quotes, and return the value's mean and variance."""
    bid, ask, bid_size, ask_size = quotes[0], quotes[1], quotes[2], quotes[3]
    mid, imbalance = (bid + ask) / 2, (bid_size - ask_size) / (bid_size + ask_size)
    signs = (imbalance * (ask - bid) / 2 if math.isfinite(imbalance) else 0.0, price - mid, filtered - mid)
    if book.last_mid:
        limit = _LARGEST_CHANGE * typical_move
        _learn(book, min(max(mid - book.last_mid, -limit), limit), kept)
    lead = 0.0
    for sign in range(_SIGN_COUNT):
        lead += book.coefficients[sign] * signs[sign]
        book.trace[sign] = signs[sign] + (_DISCOUNT * book.trace[sign] if book.last_mid else 0.0)
        for other in range(_SIGN_COUNT):
            book.products[sign, other] = kept * book.products[sign, other] + signs[sign] * signs[other]
    book.last_mid = mid
    # The value may be anywhere between the quotes, and the lead is about as uncertain as it is large.
    return mid + lead, (ask - bid) ** 2 / 12 + lead * lead


@subroutine
def _learn(book: Struct, change: float, kept: float) -> None:
    """Add a change of the mid, and take one Gauss-Seidel sweep towards the posterior mean."""
    book.count = kept * book.count + 1
    book.squared_changes = kept * book.squared_changes + change * change
    # A target has the variance of half a horizon's changes, and shares it with half a horizon's targets.
    prior_weight = (_HORIZON / 2) ** 2 * book.squared_changes / book.count / _PRIOR_SD**2
    for sign in range(_SIGN_COUNT):
        book.with_target[sign] = kept * book.with_target[sign] + book.trace[sign] * change
        if prior_weight > 0:
            rest = book.with_target[sign] + prior_weight * _PRIOR_MEANS[sign]
            for other in range(_SIGN_COUNT):
                rest -= (other != sign) * book.products[sign, other] * book.coefficients[other]
            book.coefficients[sign] = rest / (book.products[sign, sign] + prior_weight)
