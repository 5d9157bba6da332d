"""What IBIS knows of the past: the rows since the last anchor, and a Gaussian that stands for the rest."""

from __future__ import annotations

import math

import numpy as np

from streamfilter.errors import MisfitSnapshotError
from streamfilter.inference.gaussian import Gaussian
from streamfilter.inference.likelihood import LEADING, Likelihood
from streamfilter.numerics.compile import Floats, Singles
from streamfilter.state.layout import COUNT, Array, Field, Group, Layout, OrNone, State, UpTo
from streamfilter.state.stateful import Stateful

_HISTORY_FLOATS = 2**17  # shortens the window of a likelihood with many covariates


def rows_to_anchor(window: float, memory: float, columns: int, first: bool) -> int:
    """Return how many rows to store before the next anchor."""
    if math.isinf(window):
        return 2**60
    # Forgetting happens at anchors, so a memory needs many of them, and they make moves cheap. Only the
    # first must wait, for the posterior to become Gaussian.
    rows = min(memory / (12 if first else 48), _HISTORY_FLOATS / columns)
    return int(min(window, max(rows, 128)))


def gaussian_field(names: tuple[str, ...]) -> Field:
    """Return the declaration of a Gaussian over these parameters."""
    root = Array(np.float64, row=len(names), column=len(names))
    return Group(Gaussian, mean=Array(np.float64, parameter=names), root=root)


class Window(Stateful):
    """The stored rows, and the prior that they update."""

    def __init__(self, likelihood: Likelihood, window: float, memory: float, prior: Gaussian | None) -> None:
        self._likelihood, self._columns = likelihood, LEADING + likelihood.covariates
        self._first, self._later = (
            rows_to_anchor(window, memory, self._columns, each) for each in (True, False)
        )
        self.anchor = prior  # None while the prior is the likelihood's own
        self.rows = np.zeros((0, self._columns), dtype=np.float32)
        self.skip = 0  # stored rows from before the anchor, kept only to warm the latent state
        self.dropped = 0  # observations that the anchor stands for
        self.trades = 0  # since the anchor

    def layout(self) -> Layout:
        return {
            "rows": Array(np.float32, row=UpTo(), column=self._columns),
            "anchor": OrNone(gaussian_field(self._likelihood.space.names)),
            "skip": COUNT,
            "dropped": COUNT,
            "trades": COUNT,
        }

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

    @property
    def due(self) -> int:
        """The number of stored rows at which the next anchor is due."""
        return self.skip + (self._first if self.anchor is None else self._later)

    def make_room(self) -> None:
        """See that a kernel can store at least one more row."""
        if self.stored == len(self.room):
            more = max(min(max(self.stored, 2048), self.due - self.stored), 128)
            self.room = np.concatenate([self.room, np.zeros((more, self._columns), np.float32)])

    def log_prior(self, points: Floats) -> Floats:
        """Return the log density of the anchor, or of the prior before there is one."""
        return self.anchor.log_density(points) if self.anchor else self._likelihood.space.log_prior(points)

    def replace_by(self, anchor: Gaussian) -> None:
        """Drop the rows, but for those that warm the latent state."""
        self.anchor, self.trades = anchor, 0
        self.dropped += self.stored - self.skip
        self.skip = min(self._likelihood.burn_in, self.stored)
        self.rows = self.rows[self.stored - self.skip :].copy()
