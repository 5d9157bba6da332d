"""The rows since the last anchor, which a Metropolis step must read, and when the next anchor is due."""

from __future__ import annotations

import numpy as np

from streamfilter.errors import MisfitSnapshotError
from streamfilter.inference.likelihood import COUNTS, LEADING, Likelihood
from streamfilter.numerics.compile import Singles
from streamfilter.state.in_record import InRecord
from streamfilter.state.layout import COUNT, Array, Layout, State, UpTo
from streamfilter.state.stateful import Stateful


class Window(Stateful):
    """The stored rows."""

    stored, trades = InRecord[int](), InRecord[int]()

    def __init__(self, likelihood: Likelihood) -> None:
        self.record = np.zeros(1, dtype=COUNTS)
        self._burn_in, self._columns = likelihood.burn_in, LEADING + likelihood.covariates
        self.rows = np.zeros((0, self._columns), dtype=np.float32)
        self.skip = 0  # stored rows from before the anchor, kept only to warm the latent state
        self.dropped = 0  # observations that the anchor stands for
        self.taken_early = 0  # observations that early anchors have taken since the parameters last forgot

    def layout(self) -> Layout:
        counts = dict.fromkeys(("skip", "dropped", "trades", "taken_early"), COUNT)
        return {"rows": Array(np.float32, row=UpTo(), column=self._columns), **counts}

    def load(self, state: State) -> None:
        super().load(state)
        if self.skip > self.stored:
            raise MisfitSnapshotError("is beyond the stored rows", "skip")

    @property
    def rows(self) -> Singles:
        """(stored, LEADING + covariates), oldest first."""
        return self.room[: self.stored]

    @rows.setter
    def rows(self, rows: Singles) -> None:
        self.room, self.stored = rows, len(rows)

    def full_at(self, length: int) -> int:
        """Return the number of stored rows at which a window of this length ends."""
        return self.skip + max(length - self.taken_early, 1)

    def make_room(self, full_at: int) -> None:
        """See that a kernel can store at least one more row."""
        if self.stored == len(self.room):
            more = max(min(max(self.stored, 512), full_at - self.stored), 1)
            self.room = np.concatenate([self.room, np.zeros((more, self._columns), np.float32)])

    def empty(self, early: bool) -> None:
        """Drop the rows, but for those that warm the latent state."""
        taken = self.stored - self.skip
        self.dropped += taken
        self.trades, self.taken_early = (self.trades, self.taken_early + taken) if early else (0, 0)
        self.skip = min(self._burn_in, self.stored)
        self.rows = self.rows[self.stored - self.skip :].copy()
