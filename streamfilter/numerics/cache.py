"""Machine code on disk, keyed on the content of every source that a kernel may have inlined.

Numba's own cache looks only at a kernel's own file, so it would keep stale code after an edit to another.
It also cannot read a folder that it cannot write, and lets processes that start together all do the work.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numba
from numba.core import compiler, config, serialize
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.misc.appdirs import user_cache_dir

from streamfilter.errors import StreamfilterError
from streamfilter.files import replacing

_CHECKSUM_BYTES = 4
_PACKAGE = Path(__file__).parent.parent
# Only at the top level: a name that a function imports for itself cannot be a kernel's global.
_IMPORT = re.compile(r"\n(?:from ([\w.]+) )?import (\([^)]*\)|.*)")


class _Tree(NamedTuple):
    """The sources that a kernel may draw on: ours, those of its own package, and lone modules beside that."""

    root: Path
    package: str


@cache
def _file_of(module: str, tree: _Tree) -> Path | None:
    package, *inner = module.split(".")
    stem = (_PACKAGE if package == _PACKAGE.name else tree.root / package).joinpath(*inner)
    # An installed package shares its root with NumPy and the rest, which are not ours to read.
    if package in (_PACKAGE.name, tree.package):
        return next(filter(Path.is_file, (stem.with_suffix(".py"), stem / "__init__.py")), None)
    return next(filter(Path.is_file, () if inner else (stem.with_suffix(".py"),)), None)


@cache
def _read(path: Path, tree: _Tree) -> tuple[bytes, frozenset[Path]]:
    """Return the hash of a source, and the sources in the tree that it imports."""
    source = path.read_bytes()

    def imported() -> Iterator[Path | None]:
        for module, names in _IMPORT.findall("\n" + source.decode()):
            if not module:
                yield from (_file_of(name, tree) for name in re.findall(r"\w[\w.]*", names))
            elif (file := _file_of(module, tree)) and file.name == "__init__.py":
                yield from (_file_of(f"{module}.{name}", tree) or file for name in re.findall(r"\w+", names))
            else:
                yield file

    return hashlib.sha256(source).digest(), frozenset(filter(None, imported()))


@cache
def sources_digest(path: Path, module: str) -> str:
    """Return a hash of a module's source and of all that it imports from its own tree, however indirectly."""
    tree = _Tree(path.parents[module.count(".") + (path.name == "__init__.py")], module.partition(".")[0])
    hashes: dict[Path, bytes] = {}
    waiting = {path}
    while waiting:
        file = waiting.pop()
        hashes[file], imported = _read(file, tree)
        waiting |= imported.difference(hashes)
    return hashlib.sha256(b"".join(sorted(hashes.values()))).hexdigest()[:16]


@cache
def _machine() -> str:
    """Return all but the source that decides the machine code."""
    switches = (config.BOUNDSCHECK, int(config.OPT), config.LOOP_VECTORIZE)
    processor = cpu_target.target_context.codegen().magic_tuple()
    return repr((sys.implementation.cache_tag, numba.__version__, switches, processor))


@cache
def _can_write(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)


def _checksum(content: bytes) -> bytes:
    """Return what a file begins with. Damaged machine code would load, and then crash or miscalculate."""
    return zlib.crc32(content).to_bytes(_CHECKSUM_BYTES)


class KernelCache:
    """The files of one kernel, one for each signature. It has the methods that Numba asks of a cache.

    They are in `NUMBA_CACHE_DIR` if that is set, and else in `__pycache__`. If that folder cannot be written,
    what it lacks goes to the user's cache folder. If that cannot either, nothing is kept.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        source = Path(function.__code__.co_filename).absolute()
        self._module = function.__module__
        self._name = f"{function.__module__}.{function.__qualname__}".replace("<", "").replace(">", "")
        # Now, since the source may have been replaced by the time that the kernel is first called.
        self._digest = sources_digest(source, function.__module__)
        self._beside_source = source.parent / "__pycache__"
        self.cache_path = Path(config.CACHE_DIR, "streamfilter") if config.CACHE_DIR else self._beside_source

    def _folders(self) -> Iterator[Path]:
        yield self.cache_path
        if not _can_write(self.cache_path):
            yield Path(user_cache_dir("streamfilter", False))

    def _file_name(self, signature: Any) -> str:
        variant = hashlib.sha256(f"{_machine()}{signature}".encode()).hexdigest()[:16]
        return f"{self._name}-{self._digest}-{variant}.kernel"

    def _find(self, signature: Any) -> Path | None:
        name = self._file_name(signature)
        return next((folder / name for folder in self._folders() if os.access(folder / name, os.R_OK)), None)

    @property
    def writable_folder(self) -> Path | None:
        """Where new code is kept."""
        return next(filter(_can_write, self._folders()), None)

    def has(self, signature: Any) -> bool:
        """Return whether the code is on disk."""
        return self._find(signature) is not None

    @contextmanager
    def turn_to_compile(self, signature: Any, *, wait: bool) -> Iterator[bool]:
        """Keep other processes from compiling this. Give False if one is at it, and we are not to `wait`.

        The turn is for a whole module, whose kernels have subroutines in common.
        """
        with ExitStack() as held:
            ours = True
            if not self.has(signature) and (folder := self.writable_folder):
                from filelock import FileLock, Timeout

                try:
                    held.enter_context(FileLock(folder / f"{self._module}.lock").acquire(blocking=wait))
                except Timeout:
                    ours = False
                except (OSError, NotImplementedError):
                    pass  # without locks the work may be done twice, which harms nothing
            yield ours

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled kernel, or None."""
        if path := self._find(signature):
            rtsys.initialize(context)
            with suppress(OSError), path.open("rb") as file:
                checksum, content = file.read(_CHECKSUM_BYTES), file.read()
                if content and checksum == _checksum(content):
                    return compiler.CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Keep a compiled kernel, if there is room."""
        folder = self.writable_folder
        if folder is None or result.library.has_dynamic_globals:
            return
        content = serialize.dumps(result._reduce())
        with suppress(OSError, StreamfilterError):
            with replacing(folder / self._file_name(signature)) as path:
                path.write_bytes(_checksum(content) + content)
            # Any other folder may serve several installations.
            for other in folder.glob(f"{self._name}-*.kernel") if folder == self._beside_source else ():
                if self._digest not in other.name:
                    other.unlink()
