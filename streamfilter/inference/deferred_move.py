"""A Metropolis step that is paid for in instalments."""

from __future__ import annotations

import numpy as np

from streamfilter.inference.likelihood import SPAN, Cloud, Likelihood, Product, log_of, new_product
from streamfilter.numerics.compile import Floats, Singles
from streamfilter.numerics.program import Call, make
from streamfilter.state.in_record import InRecord
from streamfilter.state.layout import COUNT, Array, Group, Layout, UpTo
from streamfilter.state.stateful import Stateful


class DeferredProposals(Stateful):
    """Proposals that catch up with the stored history while the live cloud carries on.

    They read `pace` stored rows for each new one, so when they arrive is a matter of counting trades.
    """

    key, began, pace, done = InRecord[int](), InRecord[int](), InRecord[int](), InRecord[int]()

    def __init__(self, likelihood: Likelihood, work: Singles) -> None:
        self.record = np.zeros(1, dtype=SPAN)
        self._likelihood, self._work = likelihood, work
        self._none = self._fresh(np.empty((0, len(likelihood.space))))
        self.points, self.table, self.latent, self.product = self._none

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

    def _fresh(self, points: Floats) -> tuple[Floats, Singles, Singles, Product]:
        likelihood, count = self._likelihood, len(points)
        table = likelihood.table(likelihood.space.natural(points))
        return points, table, likelihood.new_latent(count), new_product(count)

    def clear(self) -> None:
        """Drop the proposals."""
        self.points, self.table, self.latent, self.product = self._none
        self.record[0] = 0

    def begin(self, points: Floats, key: int, stored: int, pace: int) -> None:
        """Start new proposals from the first stored row. A pace of 0 means that they arrive at once."""
        self.points, self.table, self.latent, self.product = self._fresh(points)
        self.record[0] = (0, 0, 0, key, stored, pace)

    @property
    def arrival(self) -> int:
        """The number of stored rows at which the proposals have caught up."""
        return self.began + -(-self.began // (self.pace - 1)) if self.pace else self.began

    def instalment(self, room: Singles, skip: int) -> Call:
        """Return the call that reads whichever of a window's rows have fallen due."""
        self.record["skip"] = skip
        cloud = Cloud(self.table, self.latent, self._work, self._likelihood.constants)
        return self._likelihood.sweep_kernel, cloud, room, self.record, self.product

    def catch_up(self, history: Singles, skip: int) -> None:
        """Read the rest of the rows."""
        self.record["due"] = len(history)
        make(self.instalment(history, skip))

    def log_likelihoods(self) -> Floats:
        """Return each proposal's log likelihood of the rows read so far."""
        return log_of(self.product)
