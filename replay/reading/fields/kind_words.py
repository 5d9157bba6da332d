"""The words by which feeds in general say what a row is. Each pattern is for lower case without spaces."""

from __future__ import annotations

import re
from functools import lru_cache

from streamfilter.feeds import Kind

_TRADE = "trades?|traded|trd|match(?:es|ed)?|exec(?:ution|uted)?|fill(?:ed)?|deal|print|last|sale|transaction"
_FOREIGN = (
    "settle(?:ment)?|snapshot|heartbeat|statistics?|stats?|summary|ticker|imbalance|indicative|theoretical"
    "|openinterest|funding(?:rate)?|(?:mark|index|reference|open|close|opening|closing|high|low)price"
    "|depth|l2|orderbook|(?:add|new|modify|delete|cancel|replace)order|order(?:add|new|modify|delete|cancel)"
)
_QUALIFIED = "(?:daily|official|final|preliminary|24hr|mini)*(?:{})(?:price|update|tick|event|message)?"

# These say what a row is, whatever their column is called.
_PLAIN = {
    Kind.TRADE: f"(?:agg|public|market|last|all|time(?:and)?)?(?:{_TRADE})",
    Kind.QUOTE: "(?:best)?quotes?|n?bbo|bidask|bookticker",
    Kind.BID: "(?:best|top)bid|bidquote",
    Kind.ASK: "(?:best|top)(?:ask|offer)|(?:ask|offer)quote",
    Kind.OTHER: _FOREIGN,
}
# These have other meanings too, so they count only in a column that is known to give the kind.
AMBIGUOUS = {
    **dict.fromkeys(("bid", "bids", "bidprice"), Kind.BID),
    **dict.fromkeys(("ask", "asks", "askprice", "offer"), Kind.ASK),
    **dict.fromkeys(("open", "close", "high", "low", "mid", "vwap", "index", "mark", "bar"), Kind.OTHER),
    **dict.fromkeys(("order", "add", "modify", "received", "book", "status", "halt"), Kind.OTHER),
}
# One of those words proves nothing, but a column that has all of one of these sets gives the kind.
_TELLING = (
    {"high", "low", "open"},
    {"high", "low", "close"},
    {"add", "modify"},
    {"bid", "ask"},
    {"bid", "offer"},
)
_NAMES_SIDE = re.compile("side|bid|ask|aggress|taker|maker|init|direction|hit|^at$|location")
# Beside T for a trade. A alone is more likely an added order.
INITIALS = {"t": Kind.TRADE, "q": Kind.QUOTE}
BOOK_INITIALS = {"b": Kind.BID, "a": Kind.ASK}
SIDES = re.compile("(?:market|limit)?(?:buy|sell)(?:market|limit)?")
# What a table of nothing but trades has under type or status.
OF_ANY_TRADE = re.compile(
    f"{SIDES.pattern}|b|s|bid|ask|limit|market|stop|l|m|maker|taker|liquidation|block|oddlot"
    "|regular|normal|ok|valid|good|active|new|insert|original|done|closed|complete(?:d)?|confirmed|settled"
)
_WITHDRAWALS = {
    Kind.CANCELLATION: "cancel\\w*|canc|cxl|cncl|bust(?:ed)?|delete[d]?|void(?:ed)?|annul\\w*|storn\\w*"
    "|revers(?:al|ed)|withdrawn|erroneous",
    Kind.CORRECTION: "correct(?:ed|ion)|amend\\w*|amnd",
}


def words_in(text: str) -> list[str]:
    """Split at punctuation, and where a capital follows a small letter."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text[:100]).lower())


@lru_cache(maxsize=8192)
def plain_kind(text: str) -> Kind | None:
    """Return the kind that the whole of a value names beyond doubt."""
    joined = "".join(words_in(text))
    return next(
        (kind for kind, each in _PLAIN.items() if re.fullmatch(_QUALIFIED.format(each), joined)), None
    )


def are_kinds(values: set[str], name: str) -> bool:
    """Whether a column's words show that it gives the kind of row, though its name does not."""
    return not _NAMES_SIDE.search(name) and any(each <= values for each in _TELLING)


def is_denial(text: str) -> bool:
    return not {"no", "not", "non"}.isdisjoint(words_in(text))


@lru_cache(maxsize=8192)
def withdrawal(text: str) -> Kind | None:
    """Return whether a value says that its trade is cancelled or corrected."""
    if is_denial(text):
        return None
    bare = [re.sub("^trade|trade$", "", word) for word in words_in(text)]
    rest = "".join(bare)
    if rest in ("break", "broken", "correct"):
        return Kind.CORRECTION if rest == "correct" else Kind.CANCELLATION
    found = (kind for kind, each in _WITHDRAWALS.items() if any(re.fullmatch(each, word) for word in bare))
    return next(found, None)


def mentioned_quote(text: str) -> Kind | None:
    """Return the kind of a value such as "Quote Bid NB"."""
    words = set(words_in(text))
    if "quote" not in words:
        return None
    return (
        Kind.BID if words & {"bid", "buy"} else Kind.ASK if words & {"ask", "offer", "sell"} else Kind.QUOTE
    )


def mentions_trade(text: str) -> bool:
    """Whether a value such as "Block Trade" names some sort of trade, as "Trade Summary" does not."""
    words = words_in(text)
    foreign = any(re.fullmatch(f"{_FOREIGN}|status|halt|bar|volume|count|no|non", word) for word in words)
    return not foreign and any(re.fullmatch(_TRADE, word) for word in words)
