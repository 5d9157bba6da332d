"""The kind "fm": what builds and simulates a model from its options."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from msgspec import structs

from streamfilter.models.base import Context, Model, ModelSettings
from streamfilter.models.fm.correction import corrector_bytes
from streamfilter.models.fm.filters import filter_bytes
from streamfilter.models.fm.model import FmModel
from streamfilter.models.fm.options import FmOptions
from streamfilter.models.fm.simulation import example_values, simulate
from streamfilter.tape.synthetic import Market


class FmSettings(FmOptions, frozen=True, kw_only=True):
    """The filtering micromovement model. See docs/fm.md."""

    def build(self, context: Context) -> Model:
        """Return the model before any trade."""
        return FmModel(self, context)

    def pinned(self, bins: tuple[int, ...], values: Mapping[str, float]) -> ModelSettings:
        """Return the model with these parameters fixed."""
        return structs.replace(self, fixed={**self.fixed, **values}, lattice={}, prior={}, cells=None)

    def fitted_values(self, bins: tuple[int, ...], price: float) -> dict[str, float]:
        """Return the learned parameters at the centre of the fit."""
        if self.fitted_prior is None:
            return {}
        parameters = self.parameterisation()
        centre = parameters.decode(parameters.prior(price, self.fitted_prior).mean[None], price)
        return {name: float(centre[parameters.general[name]][0]) for name in parameters.learned}

    def state_bytes(self, bins: tuple[int, ...]) -> int:
        """Return the size of the lattice and its working space. Kept trades have a room of their own."""
        cells = self.cell_count()
        own = filter_bytes(self.value_nodes, cells * self.volatility_states) + 100 * cells
        return own + corrector_bytes(self) if self.lattice_moves() else own

    def example_parameters(self, market: Market) -> dict[str, float]:
        """Return the fixed values, and for the rest a value that moves about half a tick a trade."""
        examples = example_values(self.process, market)
        return {name: self.fixed.get(name, examples[name]) for name in self.parameter_names()}

    def simulate(
        self, market: Market, parameters: Mapping[str, float], generator: np.random.Generator
    ) -> None:
        """Draw prices from the continuous model, and times too if it has an intensity."""
        for name, value in parameters.items():
            self._check_values("parameters", name, (value,))
        simulate(self, market, parameters, generator)
