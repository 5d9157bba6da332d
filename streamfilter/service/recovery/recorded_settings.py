"""The settings that made a checkpoint, kept so that its ticks can be recomputed as they were answered."""

from __future__ import annotations

import hashlib
from typing import Any, NamedTuple, TypeVar

import msgspec
from msgspec import structs

from streamfilter.config.settings import Settings, SymbolSettings
from streamfilter.errors import DamagedSnapshotError
from streamfilter.models.registry import settings_type
from streamfilter.state.snapshot import decode_state, encode_state

Parsed = TypeVar("Parsed", bound=SymbolSettings)

# Fixed, so that a new format of snapshots is not taken for a change of settings.
_DIGEST_FORMAT = 1


class Recorded(NamedTuple):
    """Settings as they are stored."""

    content: bytes
    digest: str


def record_settings(settings: Settings) -> Recorded:
    """Return everything in the settings that decides an estimate."""
    table = msgspec.to_builtins(settings)
    del table["service"], table["preset"], table["plugins"]
    if settings.service.input_format != "ticks":
        table["service"] = {"input_format": msgspec.to_builtins(settings.service.input_format)}
    digest = hashlib.sha256(encode_state(table, _DIGEST_FORMAT)).hexdigest()
    return Recorded(encode_state(table), digest)


def symbol_digest(settings: Settings, symbol: str) -> str:
    """Return a short digest of the settings in force for one symbol."""
    own = msgspec.msgpack.encode([settings.for_symbol(symbol), settings.service.input_format])
    return hashlib.sha256(own).hexdigest()[:8]


def recall_settings(content: bytes) -> Settings:
    """Return recorded settings, or raise `DamagedSnapshotError` if this installation cannot run them."""
    table = decode_state(content)
    try:
        symbols = {name: _parse(own, SymbolSettings) for name, own in table["symbols"].items()}
        return structs.replace(_parse({**table, "symbols": {}}, Settings), symbols=symbols)
    except (KeyError, ValueError, TypeError, msgspec.ValidationError) as error:
        raise DamagedSnapshotError(f"the earlier settings cannot be used: {error}") from None


def _parse(table: dict[str, Any], target: type[Parsed]) -> Parsed:
    models = {name: msgspec.convert(own, settings_type(own["kind"])) for name, own in table["models"].items()}
    return structs.replace(msgspec.convert({**table, "models": {}}, target), models=models)
