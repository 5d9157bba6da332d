"""The trades that still count, in packed blocks, each with the power to which its likelihood is raised."""

from __future__ import annotations

import zlib

import numpy as np

from streamfilter.errors import MisfitSnapshotError
from streamfilter.models.fm.rows import LOG2_SPACINGS, ROW, Rows
from streamfilter.numerics.compile import Floats, Integers
from streamfilter.state.layout import Array, Layout, State, UpTo, read_fields
from streamfilter.state.stateful import Stateful
from streamfilter.tape.cleaning import MAX_LEVEL

LONGEST_BLOCK = 1000


def pack(rows: Rows) -> bytes:
    """Return the rows in one to four bytes each. Changes, and like bytes side by side, compress well."""
    changes = rows.copy()
    changes["level"][1:] = np.diff(rows["level"])
    # Zigzag coding leaves the high bytes of a small change zero, whatever its sign.
    changes["level"] = (changes["level"] << 1) ^ (changes["level"] >> 63)
    return zlib.compress(changes.view(np.uint8).reshape(-1, ROW.itemsize).T.tobytes(), level=2)


def unpack(packed: bytes) -> Rows:
    """The inverse of `pack`, for up to a block of rows."""
    planes = np.frombuffer(zlib.decompressobj().decompress(packed, LONGEST_BLOCK * ROW.itemsize), np.uint8)
    rows: Rows = planes.reshape(ROW.itemsize, -1).T.copy().view(ROW).ravel()
    rows["level"] = np.cumsum((rows["level"] >> 1) ^ -(rows["level"] & 1))
    return rows


def _checked(packed: bytes) -> Rows:
    try:
        rows = unpack(packed)
    except (zlib.error, ValueError):
        raise MisfitSnapshotError("does not hold whole trades", "packed") from None
    ranges = {"level": (-2 * MAX_LEVEL, 2 * MAX_LEVEL), "wait": (0, 1e30), "log2_spacing": LOG2_SPACINGS}
    for name, (least, most) in (ranges | {"alpha": (0, 1), "beta": (0, 1)}).items():
        if not ((least <= rows[name]) & (rows[name] <= most)).all():
            raise MisfitSnapshotError(f"has a {name} out of range", "packed")
    return rows


class History(Stateful):
    """Closed blocks, oldest first, and then the open one, which new trades join."""

    def __init__(self, filled: Integers) -> None:
        """The kernel writes new trades in `room`, and counts them in the one place of `filled`."""
        self.room, self._filled = np.zeros(LONGEST_BLOCK, dtype=ROW), filled
        self.clear()

    def clear(self) -> None:
        """Drop every trade."""
        self._closed: list[bytes] = []
        self._lengths: list[int] = []
        self._filled[0] = self._closed_trades = 0
        self._unpacked = b"", self.room[:0]  # the last block that was asked for
        self.weights: Floats = np.ones(1)  # (blocks,), the open one's included

    @property
    def open_trades(self) -> int:
        """How many trades the open block has."""
        return self._filled.item()

    @property
    def closed_blocks(self) -> int:
        """How many blocks are closed, which is also the open one's index."""
        return len(self._closed)

    @property
    def trades(self) -> int:
        """How many trades are kept."""
        return self._closed_trades + self.open_trades

    @property
    def weighted_trades(self) -> float:
        """How many they count for."""
        return float(self.weights[:-1] @ self._lengths) + self.open_trades

    @property
    def packed_bytes(self) -> int:
        """The size of the closed blocks."""
        return sum(map(len, self._closed))

    def blocks_older_than(self, trades: float) -> int:
        """Return how many blocks have at least this many trades after them."""
        return int((np.cumsum([self.open_trades, *self._lengths[:0:-1]]) >= trades).sum())

    def block(self, index: int) -> Rows:
        """Return a block's rows."""
        if index == len(self._closed):
            return self.room[: self.open_trades]
        if self._unpacked[0] is not self._closed[index]:
            self._unpacked = self._closed[index], unpack(self._closed[index])
        return self._unpacked[1]

    def close_block(self, kept: float) -> None:
        """Open a new block, and multiply the weight of all the earlier ones by `kept`."""
        rows = self.room[: self.open_trades].copy()
        self._closed.append(pack(rows))
        self._unpacked = self._closed[-1], rows
        self._lengths.append(self.open_trades)
        self._closed_trades += self.open_trades
        self.weights, self._filled[0] = np.append(kept * self.weights, 1.0), 0

    def retire(self, blocks: int) -> int:
        """Let this many of the oldest blocks stop counting, and return how many are dropped.

        The last of them stays, with no weight, so that a filter knows the value when the next one begins.
        """
        dropped = max(blocks - 1, 0)
        self.weights[:blocks] = 0
        self.weights = self.weights[dropped:]
        self._closed_trades -= sum(self._lengths[:dropped])
        del self._closed[:dropped], self._lengths[:dropped]
        return dropped

    def layout(self) -> Layout:
        """Return what a snapshot keeps: the blocks end to end, and the bytes that each takes."""
        return {
            "packed": Array(np.uint8, byte=UpTo()),
            "sizes": Array(np.int64, block=UpTo()),
            "weights": Array(np.float64, block=UpTo()),
        }

    def save(self) -> State:
        """Return the state."""
        blocks = [*self._closed, pack(self.room[: self.open_trades])]
        return {
            "packed": np.frombuffer(b"".join(blocks), np.uint8),
            "sizes": np.array([len(each) for each in blocks], dtype=np.int64),
            "weights": self.weights,
        }

    def load(self, state: State) -> None:
        """Take over a saved state."""
        saved = read_fields(self.layout(), state, {})
        sizes, weights = saved["sizes"], saved["weights"]
        if not len(sizes) or sizes.min() < 1 or sum(sizes.tolist()) != len(saved["packed"]):
            raise MisfitSnapshotError("do not add up to the packed bytes", "sizes")
        if not ((weights >= 0) & (weights <= 1)).all():
            raise MisfitSnapshotError("are not between 0 and 1", "weights")
        *self._closed, last = (each.tobytes() for each in np.split(saved["packed"], np.cumsum(sizes)[:-1]))
        self._lengths = [len(_checked(each)) for each in self._closed]
        self.weights, self._closed_trades, rows = weights.copy(), sum(self._lengths), _checked(last)
        self.room[: len(rows)], self._filled[0] = rows, len(rows)
        if self.open_trades == LONGEST_BLOCK:
            raise MisfitSnapshotError("ends with a full block", "packed")
