"""Load or compile every kernel that a configuration needs, before the first real trade waits for one."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event

from streamfilter.config.settings import Settings
from streamfilter.engine.compiling import COMPILING, Say, compiling, distinct_settings
from streamfilter.engine.rehearsal import rehearse


class _FirstCompile(event.Listener):  # type: ignore[misc]
    def __init__(self, announce: Say) -> None:
        self._announce: Say | None = announce

    def on_start(self, _: Any) -> None:
        if self._announce:
            self._announce(COMPILING)
        self._announce = None

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def announcing_compiles(announce: Say) -> Iterator[None]:
    """Call `announce` once if a kernel has to be compiled within the block."""
    with event.install_listener("numba:compile", _FirstCompile(announce)):
        yield


def warm_up(settings: Settings, say: Say = lambda _: None, *, helpers: bool = True) -> None:
    """Have every kernel ready. `helpers` is whether further processes may be started to compile them."""
    with compiling(settings, say, helpers=helpers):
        for each in distinct_settings(settings):
            rehearse(each)
