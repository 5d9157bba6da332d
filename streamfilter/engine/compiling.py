"""Compile the kernels that a configuration needs on every core, and say how far that has got.

Numba compiles one function at a time, so the other cores need processes. All go down the same list, and each
takes whichever module no other has. `python -m streamfilter.engine.compiling` is such a helper.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from msgspec import structs

from streamfilter.config.settings import Settings, SymbolSettings
from streamfilter.engine.lane import Lane
from streamfilter.engine.model_set import ModelSet
from streamfilter.engine.rehearsal import rehearse
from streamfilter.engine.symbol import make_tape
from streamfilter.models.base import ANY_SYMBOL
from streamfilter.numerics.linking import Kernel, at_first_miss

Say = Callable[[str], None]

COMPILING = "Compiling the numerical kernels. They are kept for later runs."
_KERNELS_A_PROCESS = 4  # fewer are done before another process has started
_BYTES_A_PROCESS = 400 * 2**20
_SECONDS_BETWEEN_LINES = 4.0
_LISTED_SHARE = 0.85  # of the work; the rest is for kernels that only some trades need


class _Wanted(NamedTuple):
    kernel: Kernel
    signature: tuple[Any, ...]
    size: int  # of its bytecode, to which the time to compile it is about in proportion

    @property
    def here(self) -> bool:
        return self.signature in self.kernel.overloads

    @property
    def done(self) -> bool:
        return self.here or self.kernel.on_disk.has(self.signature)


def distinct_settings(settings: Settings) -> list[SymbolSettings]:
    """Return the settings of one symbol for each different set of models."""
    distinct: dict[str, SymbolSettings] = {}
    for symbol, own in [(ANY_SYMBOL, settings), *settings.symbols.items()]:
        if all(own.models != other.models for other in distinct.values()):
            distinct[symbol] = own
    return [settings.for_symbol(symbol) for symbol in distinct]


@contextmanager
def compiling(settings: Settings, say: Say, *, helpers: bool = True) -> Iterator[None]:
    """See that the kernels of every trade are compiled. Within the block, helpers go on to the rarer ones."""
    distinct = [_built_in(each) for each in distinct_settings(settings)]
    missing = _missing(distinct)
    with ExitStack() as stack:
        if missing:
            say(COMPILING)
            shareable = helpers and missing[0].kernel.on_disk.writable_folder
            processes = min(_room_for_processes(), len(missing) // _KERNELS_A_PROCESS) if shareable else 1
            for _ in range(processes - 1):
                with suppress(OSError):
                    stack.enter_context(_helper(distinct))
            _compile(missing, _Progress(missing, processes, say).show)
        yield


@contextmanager
def compiling_if_needed(settings: Settings, say: Say) -> Iterator[None]:
    """Begin `compiling` only if the block misses a kernel. To list them takes building every model."""
    with ExitStack() as stack, at_first_miss(lambda: stack.enter_context(compiling(settings, say))):
        yield


def _built_in(settings: SymbolSettings) -> SymbolSettings:
    """Return the settings without the models of plug-ins, which a helper may not be able to import."""
    own = {
        name: model
        for name, model in settings.models.items()
        if type(model).__module__.startswith("streamfilter.")
    }
    return structs.replace(settings, models=own)


def _missing(distinct: list[SymbolSettings]) -> list[_Wanted]:
    """Return the kernels of every trade that have yet to be compiled, module by module, the largest first."""
    found = {}
    for settings in (each for each in distinct if each.models):
        lane = Lane(make_tape(settings), ModelSet("warm-up", settings, settings.edges), None)
        for kernel, *arguments in lane.calls:
            wanted = _Wanted(kernel, kernel.signature_of(arguments), 0)
            found[kernel, wanted.signature] = wanted
    missing = [each._replace(size=_size(each.kernel, set())) for each in found.values() if not each.done]
    sizes: Counter[str] = Counter()
    for each in missing:
        sizes[each.kernel.__module__] += each.size
    return sorted(missing, key=lambda each: -sizes[each.kernel.__module__])


def _size(compiled: Any, seen: set[Any]) -> int:
    """Return the length of a compiled function's bytecode, with that of all that it calls."""
    function = getattr(compiled, "py_func", None)
    if function is None or function in seen:
        return 0
    seen.add(function)
    names = function.__code__.co_names
    named = [function.__globals__.get(name) for name in names]
    named += [vars(each).get(name) for each in named if isinstance(each, ModuleType) for name in names]
    return len(function.__code__.co_code) + sum(_size(each, seen) for each in named)


def _compile(missing: list[_Wanted], after_each: Callable[[], None]) -> None:
    for wait in (False, True):
        for each in missing:
            if not each.done:
                each.kernel.compile(each.signature, wait=wait)
                after_each()


class _Progress:
    def __init__(self, missing: list[_Wanted], processes: int, say: Say) -> None:
        self._missing, self._processes, self._say = missing, processes, say
        self._began = self._said = time.monotonic()

    def show(self) -> None:
        now, whole = time.monotonic(), sum(each.size for each in self._missing)
        finished = sum(each.size for each in self._missing if each.done)
        # The helpers' unfinished kernels do not show, but each has got about as far as this process.
        reckoned = self._processes * sum(each.size for each in self._missing if each.here)
        share = _LISTED_SHARE * min(max(finished, reckoned) / whole, 1)
        if share and now - self._said > _SECONDS_BETWEEN_LINES:
            self._said = now
            self._say(f"Compiled {share:.0%}; about {(now - self._began) * (1 / share - 1):.0f} s to go.")


def _room_for_processes() -> int:
    """Return how many processes the cores can run, within the memory of a container."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            return min(cores, int(Path("/sys/fs/cgroup", limit).read_text()) // _BYTES_A_PROCESS)
    return cores


@contextmanager
def _helper(distinct: list[SymbolSettings]) -> Iterator[None]:
    """Keep a helper running. Whatever it fails to do is done here when it is needed, so it says nothing."""
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
    ) as process:
        try:
            assert process.stdin
            pickle.dump(distinct, process.stdin)
            process.stdin.flush()
            yield
        finally:
            process.kill()


def _end_with_parent() -> None:
    """Wait for the parent's end of the pipe to close, as it does even if the parent is killed."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


def _help() -> None:
    distinct = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _compile(_missing(distinct), lambda: None)
    for settings in distinct:
        # From the last model, since the process that is being helped begins with the first.
        rehearse(structs.replace(settings, models=dict(reversed(settings.models.items()))))


if __name__ == "__main__":
    _help()
