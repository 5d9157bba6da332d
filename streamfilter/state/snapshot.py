"""The snapshot format: a state as versioned, checksummed bytes.

    "SFSNAP" | version: uint16 | SHA-256 of everything else: 32 bytes | MessagePack body

Integers are big-endian. The body is `[state, arrays]`. In the state, extension type 1 is an index into
`arrays`, each of which is `[dtype, shape, bytes]`; an array that models share is therefore stored once.
"""

from __future__ import annotations

import hashlib
from typing import Any

import msgspec
import numpy as np

from streamfilter.errors import DamagedSnapshotError, NewerSnapshotError
from streamfilter.state.layout import State
from streamfilter.state.migrations import FORMAT_VERSION, migrate

_MAGIC = b"SFSNAP"
_HEAD = len(_MAGIC) + 2
_BODY = _HEAD + hashlib.sha256().digest_size
_ARRAY = 1


def _checksum(head: bytes, body: bytes | memoryview) -> bytes:
    digest = hashlib.sha256(head)
    digest.update(body)
    return digest.digest()


def format_of(snapshot: bytes) -> int:
    """Return the version of the format that a snapshot is in."""
    return int.from_bytes(snapshot[len(_MAGIC) : _HEAD])


def encode_state(state: State, version: int = FORMAT_VERSION) -> bytes:
    """Return the bytes of a state."""
    arrays: dict[int, tuple[int, np.ndarray[Any, Any]]] = {}

    def encode_other(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
            raise TypeError(f"a snapshot cannot hold {type(value).__name__}")
        index, _ = arrays.setdefault(id(value), (len(arrays), value))
        return msgspec.msgpack.Ext(_ARRAY, index.to_bytes(4))

    tree = msgspec.Raw(msgspec.msgpack.encode(state, enc_hook=encode_other))
    table = [(array.dtype.str, array.shape, _content(array)) for _, array in arrays.values()]
    head, body = _MAGIC + version.to_bytes(2), msgspec.msgpack.encode([tree, table])
    return b"".join([head, _checksum(head, body), body])


def _content(array: np.ndarray[Any, Any]) -> memoryview:
    """Return what `tobytes` would, if possible without a copy."""
    return array.ravel().view(np.uint8).data


def decode_state(snapshot: bytes) -> State:
    """Return the state as it was stored, or raise a `SnapshotError`."""
    head, body = bytes(snapshot[:_HEAD]), memoryview(snapshot)[_BODY:]
    if not head.startswith(_MAGIC):
        raise DamagedSnapshotError("this is not a streamfilter snapshot")
    if snapshot[_HEAD:_BODY] != _checksum(head, body):
        raise DamagedSnapshotError("the snapshot's checksum does not match its contents")
    if (version := format_of(snapshot)) > FORMAT_VERSION:
        raise NewerSnapshotError(
            f"the snapshot has format {version} and this release reads up to {FORMAT_VERSION}; "
            "run the release that wrote it, or a later one"
        )
    try:
        tree, table = msgspec.msgpack.decode(
            body, type=tuple[msgspec.Raw, list[tuple[str, list[int], memoryview]]]
        )

        def decode_array(code: int, index: memoryview) -> Any:
            dtype, shape, data = table[int.from_bytes(index)]
            return np.frombuffer(data, dtype=dtype).reshape(shape).copy()

        return msgspec.msgpack.Decoder(State, ext_hook=decode_array).decode(tree)
    except (msgspec.DecodeError, ValueError, TypeError, IndexError) as error:
        raise DamagedSnapshotError(f"the snapshot cannot be read: {error}") from None


def decode_symbol(snapshot: bytes) -> State:
    """Return a symbol's state in the present format, or raise a `SnapshotError`."""
    state, version = decode_state(snapshot), format_of(snapshot)
    try:
        return migrate(state, version)
    except (LookupError, AttributeError, TypeError, ValueError) as error:
        raise DamagedSnapshotError(f"the snapshot is not whole in format {version}: {error!r}") from None
