"""Models whose parameters are held still, so that later trades can be scored out of sample.

A frozen model is a new one, which its settings pin at the posterior means. Its latent states are still
filtered. What the learning model knew is put aside, and is taken up again when `frozen` is switched off.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from streamfilter.errors import MisfitSnapshotError
from streamfilter.messages import Posterior
from streamfilter.models.base import Health, Model, ModelSettings, Update
from streamfilter.state.layout import REAL, TABLE, Group, Layout, OrNone, State
from streamfilter.state.stateful import Part
from streamfilter.tape.trades import Trades


class Freeze(NamedTuple):
    """Where a model's parameters are held. Without `values` they cannot be, and it goes on learning."""

    values: dict[str, float]
    learnt: State | None  # of the learning model, if it had seen trades

    def pinned(self, settings: ModelSettings, bins: tuple[int, ...]) -> ModelSettings | None:
        """Return the settings of the frozen model."""
        for name, value in self.values.items():
            with MisfitSnapshotError.at(name):
                REAL.read(value, {})
        return settings.pinned(bins, self.values) if self.values else None


FREEZE_FIELD = OrNone(Group(Freeze, values=TABLE, learnt=OrNone(TABLE)))


def freeze_of(learner: Model | None, settings: ModelSettings, bins: tuple[int, ...], price: float) -> Freeze:
    """Freeze a model that has seen trades at its posterior means, and any other at its fitted prior."""
    # A model that fails here is left to learn, and the summary says that it is not frozen.
    with suppress(Exception):
        if learner is None:
            freeze = Freeze(settings.fitted_values(bins, price), None)
        else:
            means = {name: float(each.mean) for name, each in learner.parameters().items()}
            freeze = Freeze(means, copy.deepcopy(learner.save()))
        if np.isfinite(list(freeze.values.values())).all() and freeze.pinned(settings, bins):
            return freeze
    return Freeze({}, None)


class FrozenModel(Model):
    """A pinned model, which reports its parameters as known and has no sampler to speak of."""

    def __init__(self, pinned: Model, values: Mapping[str, float]) -> None:
        self.pinned, self._values = pinned, values
        self.observes, self.bar_size = pinned.observes, pinned.bar_size
        self.given, self.state_names = pinned.given, pinned.state_names
        self.gives_valuation = pinned.gives_valuation

    def layout(self) -> Layout:
        return {"pinned": Part(self.pinned)}

    def update(self, trades: Trades) -> Update:
        return self.pinned.update(trades)

    def parameters(self) -> dict[str, Posterior]:
        return self.pinned.parameters() | {
            name: Posterior(value, 0.0) for name, value in self._values.items()
        }

    def health(self) -> Health:
        return Health(recoveries=self.pinned.health().recoveries)
