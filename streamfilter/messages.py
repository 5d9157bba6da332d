"""The messages on the wire, and the reading of one tick from its JSON bytes."""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

MESSAGE_VERSION = 1
MAX_MESSAGE_BYTES = 65_536
MAX_NESTING = 32
MAX_SYMBOL_LENGTH = 128
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

Decimal = float | str


class Tick(Struct, omit_defaults=True, gc=False):
    """One trade. The quotes are those just after it. Unknown fields are ignored."""

    symbol: str
    ts: Annotated[int | str, Meta(description="Nanoseconds since 1970 UTC, or an RFC 3339 time")]
    price: Decimal
    size: Decimal | None = None
    side: Annotated[Literal["buy", "sell"] | None, Meta(description="The aggressor")] = None
    id: Annotated[int | str | None, Meta(description="Unique within the symbol's trading session")] = None
    tick_size: Decimal | None = None
    bid: Decimal | None = None
    ask: Decimal | None = None
    bid_size: Decimal | None = None
    ask_size: Decimal | None = None
    bid2: Decimal | None = None
    ask2: Decimal | None = None
    bid2_size: Decimal | None = None
    ask2_size: Decimal | None = None
    condition: Annotated[str | None, Meta(description="TAQ sale conditions, one character each")] = None
    correction: Annotated[int | None, Meta(description="TAQ correction code; 0 to 2 are trades")] = None


class Posterior(Struct, gc=False):
    """The mean and standard deviation of one state or parameter."""

    mean: float
    sd: float


class ModelEstimate(Struct, omit_defaults=True, gc=False):
    """What one model believes after a trade."""

    observes: str
    log_evidence: float
    log_score: float
    forecast: list[float]
    state: dict[str, Posterior]
    parameters: dict[str, Posterior] | None = None
    bar_forecast: Annotated[
        list[float] | None, Meta(description="Bar models: the next bar's change, from -N to N ticks")
    ] = None
    since: Annotated[int, Meta(description="The `seq` at which the model was started afresh, if it was")] = 0
    log_evidence_error: Annotated[float, Meta(description="Numerical error of `log_evidence`, as one sd")] = (
        0.0
    )


class Estimate(Struct, gc=False):
    """The answer to one accepted tick."""

    v: int
    symbol: str
    seq: int
    ts: int
    price: float
    tick_size: float | None
    outcome: int | None
    forecast: list[float] | None
    log_score: float
    models: dict[str, ModelEstimate]
    log_bayes_factors: dict[str, float]
    value: Annotated[Posterior | None, Meta(description="The fair value: the middle of the market")] = None
    volatility: Annotated[
        dict[str, float] | None, Meta(description="Forecast sd of the value's change, by horizon in seconds")
    ] = None
    integrated_variance: Annotated[
        float | None, Meta(description="The value's variance so far, free of trading noise")
    ] = None
    bins: Annotated[list[int] | None, Meta(description='The edges in ticks that bins = "auto" chose')] = None


class BadTickError(ValueError):
    """A message that is not a tick. `reason` is a short label and the text gives the detail."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


_DECODER = msgspec.json.Decoder(Tick)
_STRINGS = re.compile(rb'"(?:[^"\\]|\\.)*+"?', re.DOTALL)
_BRACKETS = re.compile(rb"[][{}]")
_RFC_3339 = re.compile(r"(\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d:\d\d)(?:\.(\d+))?([Zz]|[+-]\d\d:\d\d)", re.ASCII)


def decode_tick(message: bytes | None) -> Tick:
    """Read a tick's JSON, or raise `BadTickError`. The engine judges the values."""
    message = check_limits(message, MAX_MESSAGE_BYTES)
    try:
        try:
            return _DECODER.decode(message)
        except msgspec.ValidationError:
            return _decode_with_foreign_codes(message)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise BadTickError("malformed", str(error)[:200]) from None


def check_limits(message: bytes | None, most_bytes: int) -> bytes:
    """Return a message that is safe to parse as JSON, or raise `BadTickError`."""
    if not message:
        raise BadTickError("malformed", "the message is empty")
    if len(message) > most_bytes:
        raise BadTickError("too_large", f"{len(message)} bytes; the limit is {most_bytes}")
    if message.count(b"{") + message.count(b"[") > MAX_NESTING and _nests_too_deep(message):
        raise BadTickError("too_deep", f"nested more than {MAX_NESTING} levels")
    return message


def _decode_with_foreign_codes(message: bytes) -> Tick:
    """Read a tick whose `side` has capitals, or whose `condition` or `correction` is another feed's field."""
    fields = msgspec.json.decode(message, type=dict[str, Any])
    if isinstance(fields.get("side"), str):
        fields["side"] = fields["side"].lower()
    for name, expected in (("condition", str), ("correction", int)):
        if type(fields.get(name)) is not expected:
            fields[name] = None
    return msgspec.convert(fields, Tick)


def _nests_too_deep(message: bytes) -> bool:
    depth = 0
    for bracket in _BRACKETS.findall(_STRINGS.sub(b"", message)):
        depth += 1 if bracket in b"[{" else -1
        if depth > MAX_NESTING:
            return True
    return False


def parse_time(text: str) -> int:
    """Return the nanoseconds since 1970 of an RFC 3339 time, or raise ValueError."""
    parts = _RFC_3339.fullmatch(text)
    if parts is None:
        raise ValueError(f"{text[:40]!r} is not an RFC 3339 time with a zone")
    # datetime keeps only microseconds, so the fraction is read apart.
    whole, fraction, zone = parts.groups(default="")
    seconds = (datetime.fromisoformat((whole + zone).upper()) - EPOCH) // timedelta(seconds=1)
    return seconds * 10**9 + int(fraction[:9].ljust(9, "0"))
