"""Numba's cache of machine code, keyed on the content of every source that a kernel may have inlined.

Numba looks only at a kernel's own file. It would keep using stale code after an edit to a function or a
constant in another. This module is the only one that depends on Numba's caching classes.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching, config
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).parent.parent
# Only at the top level: a name that a function imports for itself cannot be a kernel's global.
_IMPORT = re.compile(r"^(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)


def _file_of(module: str, roots: tuple[Path, ...]) -> Path | None:
    for root in roots:
        stem = root.joinpath(*module.split("."))
        for path in (stem.with_suffix(".py"), stem / "__init__.py"):
            if path.is_file():
                return path
    return None


@cache
def _read(path: Path, roots: tuple[Path, ...]) -> tuple[bytes, frozenset[Path]]:
    """Return the hash of a source, and the sources beneath the roots that it imports."""
    source = path.read_bytes()

    def imported() -> Iterator[Path | None]:
        for module, names in _IMPORT.findall(source.decode()):
            if not module:
                yield from (_file_of(name, roots) for name in re.findall(r"\w[\w.]*", names))
            elif (file := _file_of(module, roots)) and file.name == "__init__.py":
                yield from (_file_of(f"{module}.{name}", roots) or file for name in re.findall(r"\w+", names))
            else:
                yield file

    return hashlib.sha256(source).digest(), frozenset(filter(None, imported()))


@cache
def sources_digest(path: Path, module: str) -> str:
    """Return a hash of a module's source and of all that it imports from its own tree, however indirectly."""
    own_root = path.parents[module.count(".") + (path.name == "__init__.py")]
    roots = tuple(dict.fromkeys([own_root, _PACKAGE.parent]))
    hashes: dict[Path, bytes] = {}
    waiting = {path}
    while waiting:
        file = waiting.pop()
        hashes[file], imported = _read(file, roots)
        # An installed package shares its root with NumPy and the rest, which are not ours to read.
        trees = (_PACKAGE, own_root / module.partition(".")[0])
        waiting |= {
            each
            for each in imported - hashes.keys()
            if each.parent == own_root or any(map(each.is_relative_to, trees))
        }
    return hashlib.sha256(b"".join(sorted(hashes.values()))).hexdigest()[:16]


class _KeyedOnSources:
    """What our locators change in Numba's."""

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        super().__init__(function, file)  # type: ignore[call-arg]
        self._digest = sources_digest(Path(file).absolute(), function.__module__)
        # Code with bounds checks is other code, though Numba would load either for the other.
        self._variant = f"{function.__code__.co_firstlineno}{'-checked' if config.BOUNDSCHECK else ''}"

    def get_source_stamp(self) -> str:
        return self._digest

    def get_disambiguator(self) -> str:
        return self._variant


class _ChosenFolder(_KeyedOnSources, caching.UserProvidedCacheLocator):  # type: ignore[misc]
    """`NUMBA_CACHE_DIR`. Files are named by content, so any number of installations can share it."""

    def get_cache_path(self) -> str:
        return str(Path(config.CACHE_DIR, "streamfilter", self._digest))


class _BesideSource(_KeyedOnSources, caching.InTreeCacheLocator):  # type: ignore[misc]
    """`__pycache__`."""


class _UsersFolder(_KeyedOnSources, caching.UserWideCacheLocator):  # type: ignore[misc]
    """The user's cache folder, where the installation cannot be written to."""


class _Files(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_ChosenFolder, _BesideSource, _UsersFolder)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _Files

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own first imports all that compiling needs, which takes longer than loading every kernel.
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def keep_compiled(dispatcher: Any) -> Any:
    """Return a Numba function, which now keeps its machine code on disk."""
    dispatcher._cache = _Cache(dispatcher.py_func)
    return dispatcher
