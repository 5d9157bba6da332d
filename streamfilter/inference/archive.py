"""The rows from before the last anchor, each with its weight, in bounded room.

While there is room, the archive is the past log likelihood exactly. After that it is a sample. Two old
neighbouring blocks become one of them, drawn at random, whose weight rises to stand for both. What that
changes about the present mode goes into a quadratic remainder. So value, slope and curvature stay exact
there, and the sample supplies, without bias, the higher terms that matter once the mode has moved.

The error of that is estimated by replicates. Each moves the same weight between two blocks that were kept,
with a random sign, and is corrected by a quadratic likewise. It would be zero if all blocks were alike.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import cramjam
import numpy as np
from numpy.typing import NDArray

from streamfilter.errors import MisfitSnapshotError
from streamfilter.inference.gaussian import Gaussian
from streamfilter.inference.likelihood import LEADING, Likelihood
from streamfilter.inference.survey import Blocks, Survey, survey
from streamfilter.numerics.compile import Floats, Singles
from streamfilter.state.layout import FLAG, Array, Layout, State, UpTo
from streamfilter.state.stateful import Stateful

REPLICATES = 4
_STORED_TYPE = np.float16  # three digits of a covariate, which moves a log likelihood by hundredths
_BLOCKS, _SHORTEST_BLOCK, _LONGEST_BLOCK = 128, 32, 1024
_RARITY = 9.0  # how much more a block's own curvature counts than that which all blocks share
_KEPT_SHARE = 0.7  # of the room, after thinning


class Capacity(NamedTuple):
    """The most that an archive keeps."""

    rows: float
    bytes: float


class Archive(Stateful):
    """Compressed rows, in blocks. Its first weighing is the real one, and the rest are the replicates."""

    def __init__(self, likelihood: Likelihood, capacity: Capacity) -> None:
        self._likelihood, self._capacity = likelihood, capacity
        # A block that loses its neighbour starts from the wrong latent state, so it must outlast that.
        self._block = max(
            int(min(capacity.rows / _BLOCKS, _LONGEST_BLOCK)), 2 * likelihood.burn_in, _SHORTEST_BLOCK
        )
        side = len(likelihood.space) + 1
        self.packed = np.zeros(0, dtype=np.uint8)
        # Each parcel is compressed by itself, so that adding one is cheap.
        self.parcel_ends = np.zeros(0, dtype=np.int64)
        self.lengths = np.zeros(0, dtype=np.int64)
        self.weights = np.zeros((1 + REPLICATES, 0))
        self.remainders = np.zeros((1 + REPLICATES, side, side))
        self.thinned = False

    def layout(self) -> Layout:
        weighings, side, _ = self.remainders.shape
        return {
            "packed": Array(np.uint8, byte=UpTo()),
            "parcel_ends": Array(np.int64, parcel=UpTo()),
            "lengths": Array(np.int64, block=UpTo()),
            "weights": Array(np.float64, weighing=weighings, block=UpTo()),
            "remainders": Array(np.float64, weighing=weighings, side=side, other_side=side),
            "thinned": FLAG,
        }

    def load(self, state: State) -> None:
        super().load(state)
        # Unpacking them would be much of the cost of a restore, and the snapshot's checksum covers them.
        sizes = np.diff(self.parcel_ends, prepend=0)
        if sizes.sum() != len(self.packed) or (sizes <= 0).any() or (self.lengths <= 0).any():
            raise MisfitSnapshotError("is not the rows of these blocks", "packed")

    @property
    def count(self) -> int:
        """The number of rows."""
        return int(self.lengths.sum())

    @property
    def weight(self) -> float:
        """How many rows of weight 1 they stand for."""
        return float(self.weights[0] @ self.lengths)

    @property
    def fullness(self) -> float:
        """The share of its capacity that is used. Above 1, it must be thinned."""
        return max(self.count / self._capacity.rows, len(self.packed) / self._capacity.bytes)

    def _unpack(self) -> NDArray[np.float16]:
        """Return (columns, rows)."""
        columns = LEADING + self._likelihood.covariates
        parcels = [np.empty((columns, 0), _STORED_TYPE)]
        for start, stop in pairwise([0, *self.parcel_ends.tolist()]):
            content = cramjam.zstd.decompress(self.packed[start:stop].data)
            parcels.append(np.frombuffer(content, _STORED_TYPE).reshape(columns, -1))  # type: ignore[call-overload]
        return np.hstack(parcels)

    def _add_parcel(self, columns: NDArray[np.float16]) -> None:
        """A column has few distinct values, so it packs well."""
        parcel = np.frombuffer(bytes(cramjam.zstd.compress(columns.tobytes(), level=1)), np.uint8)
        self.packed = np.concatenate([self.packed, parcel])
        self.parcel_ends = np.append(self.parcel_ends, len(self.packed))

    def _repack(self, columns: NDArray[np.float16]) -> None:
        self.packed, self.parcel_ends = self.packed[:0], self.parcel_ends[:0]
        self._add_parcel(columns)

    def extend(self, rows: Singles) -> None:
        """Add the latest rows, with a weight of 1."""
        count, largest = -(-len(rows) // self._block), np.finfo(_STORED_TYPE).max
        self._add_parcel(rows.T.clip(-largest, largest).astype(_STORED_TYPE))
        self.lengths = np.append(self.lengths, np.diff(np.arange(count + 1) * len(rows) // count))
        self.weights = np.hstack([self.weights, np.repeat(np.eye(1 + REPLICATES, 1), count, axis=1)])

    def fade(self, kept: float) -> None:
        """Raise the likelihood to a power."""
        self.weights, self.remainders = kept * self.weights, kept * self.remainders

    def survey(self, around: Gaussian, probes: Floats | None = None) -> Survey:
        """Return the survey of the kept rows alone, to which `remainders` must be added."""
        rows = np.ascontiguousarray(self._unpack().T, np.float32)
        blocks = Blocks(rows, np.cumsum(self.lengths).tolist(), self.weights)
        return survey(self._likelihood, blocks, around, probes)

    def thin(self, around: Gaussian, found: Survey, generator: np.random.Generator) -> None:
        """Make room, keeping the quadratics that a survey with probes has `found` about this Gaussian."""
        places, weights, influences = (
            np.arange(len(self.lengths)),
            self.weights.copy(),
            self._influences(found),
        )
        most = _KEPT_SHARE * self.count / self.fullness
        while self.lengths[places].sum() > most and len(places) > 2:
            stakes = weights[0, places] * influences[places]
            first = int((stakes[:-1] + stakes[1:]).argmin())
            chances = stakes[first : first + 2] / stakes[first : first + 2].sum()
            second_stays = int(generator.random() < chances[1])
            stays, goes = places[first + second_stays], places[first + 1 - second_stays]
            places = places[places != goes]
            weights[0, stays] /= chances[second_stays]
            weights[1:, stays] += weights[1:, goes] * influences[goes] / influences[stays]
            # What the draw has moved from one block to the other has a mean of zero, and this for its sd.
            moved = math.sqrt(stakes[first] * stakes[first + 1]) * generator.choice([-1.0, 1.0], REPLICATES)
            neighbour = places[first + 1] if first + 1 < len(places) else places[first - 1]
            weights[1:, stays] += moved / influences[stays]
            weights[1:, neighbour] -= moved / influences[neighbour]
        self._repack(
            self._unpack()[:, np.repeat(np.isin(np.arange(len(self.lengths)), places), self.lengths)]
        )
        self.lengths, self.weights, self.thinned = self.lengths[places], weights[:, places], True
        self.remainders = self.remainders + found.quadratics - self.survey(around).quadratics

    def _influences(self, found: Survey) -> Floats:
        """Return how much each block shapes the posterior. One with a rare outcome stands for no other."""
        usual = np.outer(self.lengths, np.median(found.bends / self.lengths[:, None], axis=0))
        shaping = np.sqrt(np.mean(usual**2 + _RARITY * (found.bends - usual) ** 2, axis=1))
        influences: Floats = shaping + 1e-9 * self.lengths
        return influences
