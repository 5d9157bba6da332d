"""A quiet symbol's ticks since its snapshot. They are far smaller than another snapshot."""

from __future__ import annotations

import msgspec

from streamfilter.errors import DamagedSnapshotError
from streamfilter.messages import Tick
from streamfilter.state.snapshot import decode_state, encode_state

_DECODER = msgspec.json.Decoder(list[Tick])


def encode_journal(ticks: list[Tick]) -> bytes | None:
    """Return the bytes, or None if they would not give back these very ticks, as for a price of NaN."""
    try:
        text = msgspec.json.encode(ticks)
        return encode_state({"ticks": text}) if _DECODER.decode(text) == ticks else None
    except (msgspec.MsgspecError, ValueError):
        return None


def decode_journal(content: bytes) -> list[Tick]:
    """Return the ticks, or raise a `SnapshotError`."""
    try:
        return _DECODER.decode(decode_state(content)["ticks"])
    except (msgspec.DecodeError, KeyError, TypeError) as error:
        raise DamagedSnapshotError(f"the journal cannot be read: {error}") from None
