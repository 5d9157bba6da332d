"""A Metropolis step that is paid for in instalments."""

from __future__ import annotations

import numpy as np

from streamfilter.inference.likelihood import Cloud, Likelihood, Product, log_of, new_product
from streamfilter.numerics.compile import Floats, Singles
from streamfilter.state.layout import COUNT, Array, Group, Layout, UpTo
from streamfilter.state.stateful import Stateful


class DeferredProposals(Stateful):
    """Proposals that catch up with the stored history while the live cloud carries on.

    They read `pace` stored rows for each new one, so when they arrive is a matter of counting trades.
    """

    def __init__(self, likelihood: Likelihood, work: Singles) -> None:
        self._likelihood, self._work = likelihood, work
        self.clear()

    def layout(self) -> Layout:
        proposals = UpTo(self._work.shape[1])
        return {
            "points": Array(np.float64, proposal=proposals, parameter=len(self._likelihood.space)),
            "table": Array(np.float32, row=len(self.table), proposal=proposals),
            "latent": Array(np.float32, row=self._likelihood.latent_rows, proposal=proposals),
            "product": Group(
                Product,
                mantissas=Array(np.float32, proposal=proposals),
                exponents=Array(np.int32, proposal=proposals),
            ),
            **dict.fromkeys(("key", "began", "pace", "done"), COUNT),
        }

    def clear(self) -> None:
        """Drop the proposals."""
        self.begin(np.empty((0, len(self._likelihood.space))), 0, 0, 0)

    def begin(self, points: Floats, key: int, stored: int, pace: int) -> None:
        """Start new proposals from the first stored row. A pace of 0 means that they arrive at once."""
        self.points = points
        self.table = self._likelihood.table(self._likelihood.space.natural(points))
        self.latent = self._likelihood.new_latent(len(points))
        self.product = new_product(len(points))
        self.key, self.began, self.pace, self.done = key, stored, pace, 0

    @property
    def arrival(self) -> int:
        """The number of stored rows at which the proposals have caught up."""
        return self.began + -(-self.began // (self.pace - 1)) if self.pace else self.began

    def advance(self, history: Singles, skip: int) -> bool:
        """Do the work that is due now that `history` is stored, and say whether they have caught up."""
        arrived = len(history) >= self.arrival
        due = len(history) if arrived else self.pace * (len(history) - self.began)
        if arrived or due - self.done >= 2 * self.pace:
            cloud = Cloud(self.table, self.latent, self._work, self._likelihood.constants)
            self._likelihood.sweep_kernel(cloud, history[:due], self.done, skip, self.key, self.product)
            self.done = due
        return arrived

    def log_likelihoods(self) -> Floats:
        """Return each proposal's log likelihood of the rows read so far."""
        return log_of(self.product)
