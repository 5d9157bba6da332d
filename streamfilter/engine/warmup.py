"""Load or compile every kernel that a configuration needs, before the first real trade waits for one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from msgspec import structs
from numba.core import event

from streamfilter import ticks
from streamfilter.config.settings import Settings, SymbolSettings
from streamfilter.engine.engine import Engine

_TRADES = 150


class _FirstCompile(event.Listener):  # type: ignore[misc]
    def __init__(self, announce: Callable[[str], None]) -> None:
        self._announce: Callable[[str], None] | None = announce

    def on_start(self, _: Any) -> None:
        if self._announce:
            self._announce(
                "Compiling the numerical kernels. This takes a minute or two, once after installing."
            )
        self._announce = None

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def announcing_compiles(announce: Callable[[str], None]) -> Iterator[None]:
    """Call `announce` once if a kernel has to be compiled within the block."""
    with event.install_listener("numba:compile", _FirstCompile(announce)):
        yield


def warm_up(settings: Settings, announce: Callable[[str], None] = lambda _: None) -> None:
    """Run a few made-up trades through each distinct set of models."""
    distinct: list[SymbolSettings] = [settings]
    for own in settings.symbols.values():
        if all(own.models != other.models for other in distinct):
            distinct.append(own)
    with announcing_compiles(announce):
        for own in distinct:
            trial = structs.replace(settings, models=own.models, bins=own.edges, tick_size=None, symbols={})
            Engine(trial).process(_made_up_ticks()).json_lines()


def _made_up_ticks() -> dict[str, Any]:
    generator = np.random.default_rng(0)
    prices = (10_000 + np.cumsum(generator.integers(-3, 4, _TRADES))) / 100
    columns = {field: prices for field in ticks.FIELDS if field != "tick_size"}
    return columns | {"symbol": "warm-up", "ts": np.cumsum(generator.integers(0, 3, _TRADES)) * 10**9}
