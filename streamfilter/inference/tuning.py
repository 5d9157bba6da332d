"""How IBIS runs, and how much room that takes."""

from __future__ import annotations

import math
from typing import NamedTuple

from streamfilter.inference.archive import REPLICATES, Capacity
from streamfilter.inference.likelihood import LEADING, Likelihood
from streamfilter.inference.moves import NEVER

# Forgetting happens at anchors, so a memory needs many of them, and they make moves cheap. Only the first
# must wait, for the posterior to become Gaussian.
_FIRST_WINDOWS_IN_MEMORY, _WINDOWS_IN_MEMORY, _SHORTEST_WINDOW = 12, 48, 128
# The archive under a finite memory. A logistic regression is nearly quadratic, so a small sample serves it.
_ARCHIVE_BYTES, _REGRESSION_ARCHIVE_BYTES, _LEAST_ARCHIVE_ROWS = 256 * 1024, 64 * 1024, 1024


class Tuning(NamedTuple):
    """An infinite window is the textbook form, with immediate moves and no forgetting."""

    particles: int
    ess_threshold: float
    window: float
    memory: float
    history_bytes: float = math.inf  # for the archive, when the memory is infinite

    def window_rows(self, first: bool) -> int:
        """Return the observations between two anchors."""
        if math.isinf(self.window):
            return NEVER
        share = self.memory / (_FIRST_WINDOWS_IN_MEMORY if first else _WINDOWS_IN_MEMORY)
        return int(min(self.window, max(share, _SHORTEST_WINDOW)))

    def archive_capacity(self, likelihood: Likelihood) -> Capacity:
        """Return how much the archive may keep."""
        room = _REGRESSION_ARCHIVE_BYTES if likelihood.has_derivatives else _ARCHIVE_BYTES
        if math.isinf(self.memory):
            return Capacity(math.inf, max(room, self.history_bytes))
        return Capacity(max(likelihood.archived_memories * self.memory, _LEAST_ARCHIVE_ROWS), room)

    def state_bytes(self, parameters: int, latent_rows: int) -> int:
        """Return about the most that is held, leaving out the history of an infinite memory."""
        clouds = self.particles * (24 * (parameters + 2) + 20 * latent_rows)
        if math.isinf(self.window):
            return clouds
        quadratics = 8 * (REPLICATES + 5) * (parameters + 1) ** 2
        return (
            clouds + quadratics + _ARCHIVE_BYTES + 6 * (parameters + LEADING) * self.window_rows(first=True)
        )
