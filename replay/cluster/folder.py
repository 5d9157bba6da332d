"""The folder of a run on a cluster, on a shared disk or in an object store, and what is where in it."""

from __future__ import annotations

import hashlib
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np
import zstandard

from replay.storage import Location, reaching, writing
from streamfilter.errors import InputError, StreamfilterError

Value = TypeVar("Value")

ESTIMATES, REJECTS, DAILY = "estimates", "rejects", "daily.parquet"
SUMMARY, STATES, REPORT, FIT = "summary.json", "final.state", "report.html", "fit.json"
WORK = "_work"
OWN_NAMES = (ESTIMATES, REJECTS, DAILY, SUMMARY, STATES, REPORT, FIT, WORK)
MANIFEST, LEASES = f"{WORK}/manifest.json", f"{WORK}/leases"
SOURCES, CHECKPOINTS, RECORDS = f"{WORK}/sources", f"{WORK}/checkpoints", f"{WORK}/records"
TALLIES, FITS, DRAFTS = f"{WORK}/tallies", f"{WORK}/fits", f"{WORK}/drafts"
REQUESTS_AT_ONCE = 16  # to a store, where each one waits for the network


class RunError(StreamfilterError):
    """A fault of the run as a whole, which no further task could escape."""


def digest(*parts: Any) -> str:
    """Return a short name for plain data, which changes whenever they do."""
    return hashlib.blake2b(msgspec.msgpack.encode(parts), digest_size=12).hexdigest()


def packed(value: object) -> bytes:
    """Return plain data and arrays as `Folder.load` takes them. Never a pickle, so loading runs no code."""
    content = msgspec.msgpack.encode(value, enc_hook=_array_as_data)
    return zstandard.ZstdCompressor(level=1, write_checksum=True).compress(content)


def _array_as_data(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else (value.dtype.str, value.shape, value.tobytes())


def _array_from(_: Any, data: Any) -> Any:
    return np.frombuffer(data[2], data[0]).reshape(data[1]).copy()


def file_stem(symbol: str) -> str:
    """Return a name that is safe in any store, and differs between symbols even where case is ignored."""
    return f"{re.sub(r'[^A-Za-z0-9]+', '_', symbol).strip('_')[:24] or 'symbol'}-{digest(symbol)[:16]}"


def partition(table: str, date: str) -> str:
    # Not by symbol too: readers guess a partition's type, and would take 0700 for 700 and NULL for none.
    return f"{table}/date={date}"


@dataclass(frozen=True)
class Folder:
    """Files by their names within the folder. Each appears whole or not at all."""

    root: Location
    lease: str = ""  # the file that exists for as long as this run holds the folder

    def read(self, name: str, start: int | None = None, end: int | None = None) -> bytes:
        with reaching(self.root / name, "read") as (store, path):
            content = bytes(store.cat_file(path, start=start, end=end))
        if start is not None and end is not None and len(content) < end - start:
            raise InputError(f"{self.root / name} is cut short; remove it, and run again")
        return content

    def load(self, name: str, kind: type[Value], start: int | None = None, end: int | None = None) -> Value:
        try:
            content = zstandard.decompress(self.read(name, start, end))
            return msgspec.msgpack.decode(content, type=kind, dec_hook=_array_from)
        except (zstandard.ZstdError, msgspec.DecodeError) as error:
            raise InputError(f"{self.root / name} is damaged ({error}); remove it, and run again") from None

    def has(self, name: str) -> bool:
        with reaching(self.root / name, "read") as (store, path):
            try:
                store.info(path)  # `exists` would take any error for absence.
            except FileNotFoundError:
                return False
        return True

    def names(self, within: str = "") -> set[str]:
        """Return the names of the files and folders directly in a folder."""
        with reaching(self.root / within, "read") as (store, path), suppress(FileNotFoundError):
            listed = {each.rstrip("/") for each in store.ls(path, detail=False)}
            return {each.rpartition("/")[2] for each in listed - {path.rstrip("/")}}
        return set()

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        target = self.root / name
        # Beside its target, what a killed worker leaves would be taken for a part of the table.
        draft = self.root / DRAFTS / secrets.token_hex() if isinstance(target, Path) else target
        with writing(draft) as temporary:
            yield temporary
            self.check_lease()
        if isinstance(draft, Path) and isinstance(target, Path):
            target.parent.mkdir(parents=True, exist_ok=True)
            draft.replace(target)

    def save(self, name: str, value: object) -> None:
        with self.writing(name) as temporary:
            temporary.write_bytes(packed(value))

    def remove(self, names: Iterable[str]) -> None:
        """Remove those of these files that exist."""
        if not (names := list(names)):
            return
        self.check_lease()
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as threads:
            list(threads.map(self._remove, names))

    def _remove(self, name: str) -> None:
        with reaching(self.root / name, "remove") as (store, path), suppress(FileNotFoundError):
            store.rm_file(path)

    def remove_folder(self, name: str) -> None:
        self.check_lease()
        with reaching(self.root / name, "remove") as (store, path), suppress(FileNotFoundError):
            if isinstance(self.root, Path):
                shutil.rmtree(path)  # fsspec would take brackets in the path for a glob.
            else:
                store.rm(path, recursive=True)

    def keep_only(self, within: str, wanted: set[str]) -> None:
        self.remove(f"{within}/{name}" for name in self.names(within) - wanted)

    def check_lease(self) -> None:
        """Stop a task that has outlived its run from writing among the files of the next."""
        if self.lease and not self.has(self.lease):
            raise RunError(
                f"another run has taken over {self.root}, or a worker cannot see it; "
                "the folder must be on a disk or in a store that all the workers share"
            )
