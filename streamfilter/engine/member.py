"""One model's place among a symbol's models: its settings, when it started, and whether it has failed."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamfilter.engine.freezing import Freeze, FrozenModel
from streamfilter.engine.scoreboard import significant
from streamfilter.engine.sheet import Report
from streamfilter.messages import Posterior
from streamfilter.models.base import CompiledModel, Health, Model, ModelSettings
from streamfilter.numerics.compile import Floats, exact_kernel


@dataclass
class Member:
    """A model, and what the engine knows of it."""

    model: Model
    settings: ModelSettings
    defaults: dict[str, Any]  # of its kind when it started, to tell later which settings were chosen
    since: int  # the seq at which it started
    faulty: bool = False
    freeze: Freeze | None = None  # from its first trade under the setting `frozen`

    def health(self) -> Health:
        """Return the diagnostics. A faulty model has none: what it holds is not to be trusted."""
        return Health() if self.faulty else self.model.health()

    @property
    def compiled(self) -> CompiledModel | None:
        """The model that does the work, if its `work` is all that its `update` does."""
        model = self.model.pinned if isinstance(self.model, FrozenModel) else self.model
        return (
            model if isinstance(model, CompiledModel) and type(model).update is CompiledModel.update else None
        )


def report_of(model: Model) -> Report:
    """Return a model's parameters and health, as they are published."""
    return Report(rounded_parameters(model), model.health())


def rounded_parameters(model: Model) -> dict[str, Posterior]:
    """Return a model's parameters as they are published."""
    by_name = model.parameters()
    posteriors = by_name.values()
    moments = np.array([each.mean for each in posteriors] + [each.sd for each in posteriors], dtype=float)
    if not _round_if_finite(moments):
        raise ValueError("a parameter's mean or sd is not a finite number")
    numbers = moments.tolist()
    return dict(zip(by_name, map(Posterior, numbers, numbers[len(by_name) :]), strict=True))


@exact_kernel
def _round_if_finite(values: Floats) -> bool:
    finite = True
    for index in range(len(values)):
        values[index] = significant(values[index], 6)
        finite &= math.isfinite(values[index])
    return finite
