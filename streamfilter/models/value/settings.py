"""The kind "value"."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from streamfilter.models.base import Context, Model, ModelSettings
from streamfilter.models.value.model import ValueModel
from streamfilter.models.value.simulation import EXAMPLE, simulate
from streamfilter.tape.synthetic import Market

_STATE_BYTES = 90_000  # with two horizons; each adds 33 kB


class ValueSettings(ModelSettings, frozen=True, kw_only=True):
    """The fair value and its volatility. It has nothing to set. See docs/value.md."""

    def __post_init__(self) -> None:
        if self.prior:
            raise ValueError("this kind has no batch fit, and takes no prior")

    def build(self, context: Context) -> Model:
        """Return the model before any trade."""
        return ValueModel(context)

    def state_bytes(self, bins: tuple[int, ...]) -> int:
        """Return about how large the state is."""
        return _STATE_BYTES

    def example_parameters(self, market: Market) -> dict[str, float]:
        """Return a market with a spread of a few ticks."""
        return dict(EXAMPLE)

    def simulate(
        self, market: Market, parameters: Mapping[str, float], generator: np.random.Generator
    ) -> None:
        """Draw the prices."""
        simulate(market, parameters, generator)
