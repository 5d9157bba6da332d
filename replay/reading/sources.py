"""From files, URLs, folders, globs, archives and standard input to streams of plain bytes."""

from __future__ import annotations

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import tarfile
import tempfile
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import IO, Any

import zstandard

from replay.reading.workbooks import OLD_EXCEL, is_workbook, sheets_as_csv
from replay.storage import Location, Url, fetched, locate, urls_matching, without_secrets
from streamfilter.errors import InputError

FREE_EXPANSION_BYTES = 32 << 20
_MAX_LAYERS = 3
_DATA_NAME = re.compile(
    r"\.(csv|tsv|psv|txt|dat|asc|jsonl|ndjson|json|parquet|pq|feather|arrows?|ipc|dbn|xls[xmb]?|ods"
    r"|gz|zstd?|zip|bz2|xz|tar|tgz)$"
)
# What vendors put beside their data.
_PAPERWORK = re.compile(r"^[._]|^~\$|readme|^licen[cs]e|^(metadata|manifest|condition|symbology)\.")
_DAMAGE = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zstandard.ZstdError,
    zipfile.BadZipFile,
    tarfile.TarError,
)
_UNSUPPORTED = {
    b"7z\xbc\xaf": "a 7z archive; unpack it first",
    b"Rar!": "a RAR archive; unpack it first",
    b"FEA1": "a Feather file of version 1; save it again, or as Parquet",
}

# The name of each member of an archive, and a function that gives its content.
_Members = list[tuple[str, Callable[[], Iterator[bytes]]]]


@dataclass(frozen=True)
class Source:
    """One file, or one member of an archive, ready to be read once."""

    name: str
    stream: IO[bytes]
    head: bytes
    beside: Callable[[str], Iterator[Source]]
    """Opens the file of the given name in the same folder or archive, if there is one."""

    @property
    def basename(self) -> str:
        return Path(self.name).name


def find_paths(patterns: Sequence[str], note: Callable[[str], None]) -> list[str]:
    """Expand folders and globs, in order of name. A file that is named twice counts once."""
    found: dict[Location, str] = {}
    for pattern in patterns:
        if not (matches := _matches(pattern)):
            raise InputError(f"{without_secrets(pattern)}: no such file")
        for match, beneath in matches:
            for file in [match] if beneath is None else _data_among(match, beneath, note):
                found.setdefault(locate(file).resolve(), file)
    return list(found.values())


def _matches(pattern: str) -> list[tuple[str, list[str] | None]]:
    """Return each file or folder that the pattern names, with all the files beneath a folder."""
    if isinstance(place := locate(pattern), Url):
        return urls_matching(place)
    if pattern == "-":
        return [(pattern, None)]
    path = os.path.expanduser(str(place) if "://" in pattern else pattern)  # noqa: PTH111
    matches = [path] if os.path.exists(path) else sorted(glob.glob(path, recursive=True))  # noqa: PTH110, PTH207
    return [
        (str(folder), [str(each) for each in sorted(folder.rglob("*")) if each.is_file()])
        if (folder := Path(match)).is_dir()
        else (match, None)
        for match in matches
    ]


def _data_among(folder: str, files: list[str], note: Callable[[str], None]) -> list[str]:
    data = [file for file in files if _is_data(Path(file).relative_to(folder).parts)]
    if not data:
        raise InputError(f"{folder}: the folder has no file whose name ends in .csv, .parquet or the like")
    if others := sorted(set(files) - set(data)):
        note(f"{folder}: passed over {len(others)} of its files as not data, such as {Path(others[0]).name}")
    return data


def _is_data(parts: Sequence[str]) -> bool:
    name = parts[-1].lower()
    hidden = any(part.startswith((".", "__")) for part in parts)
    return bool(_DATA_NAME.search(name)) and not hidden and not _PAPERWORK.search(name)


def find_beside(path: str, name: str) -> str | None:
    """Return the file of this name in the same folder, compressed or not, if there is one."""
    for suffix in ("", ".gz", ".zst", ".zip"):
        other = locate(path).with_name(re.sub(r"\.(gz|zst|zip)$", "", name) + suffix)
        if other.is_file():
            return str(other)
    return None


def open_sources(path: str, max_expansion: float) -> Iterator[Source]:
    """Yield the file's content, or that of each member if it is an archive or a workbook."""

    def beside(name: str) -> Iterator[Source]:
        other = find_beside(path, name)
        return open_sources(other, max_expansion) if other else iter(())

    name = "standard input" if path == "-" else without_secrets(path)
    with ExitStack() as stack, _damage_named(name):
        local = stack.enter_context(fetched(locate(path)))
        file = sys.stdin.buffer if path == "-" else stack.enter_context(local.open("rb"))
        yield from _Unpacker(max_expansion, stack).unpack(name, file, beside, 0)


@contextmanager
def seekable(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """Give the stream itself, or a temporary copy if it cannot seek."""
    if stream.seekable():
        yield stream
        return
    with tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(stream, copy, 1 << 20)
        copy.seek(0)
        yield copy


def stream_of(pieces: Iterator[bytes]) -> IO[bytes]:
    """Make a readable stream of an iterator of bytes."""
    return io.BufferedReader(_Pieces(pieces))


def pieces_of(stream: IO[bytes], size: int = 1 << 18) -> Iterator[bytes]:
    return iter(lambda: stream.read(size), b"")


class _Pieces(io.RawIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = filter(None, pieces)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._pieces, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count


@contextmanager
def _damage_named(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        cause = getattr(error, "strerror", None) or f"the file is damaged or cut short ({error})"
        raise InputError(f"{name}: {cause}") from None


class _Unpacker:
    """Takes off the layers of compression of one file, and watches how far it expands."""

    def __init__(self, max_expansion: float, stack: ExitStack) -> None:
        self._max_expansion = max_expansion
        self._stack = stack
        self._packed = 0
        self._expanded = 0

    def unpack(
        self, name: str, stream: IO[bytes], beside: Callable[[str], Iterator[Source]], layers: int
    ) -> Iterator[Source]:
        head = stream.read(512)
        if stream.seekable():
            stream.seek(-len(head), io.SEEK_CUR)
        else:
            stream = stream_of(chain([head], pieces_of(stream)))
        _refuse_unsupported(name, head)
        container, expand = self._container(head), _expander(head)
        if container is None and expand is None:
            yield Source(name, stream, head, beside)
        elif layers == _MAX_LAYERS:
            raise InputError(f"{name}: archives are nested more than {_MAX_LAYERS} deep")
        elif container:
            file = self._stack.enter_context(seekable(stream))
            self._packed = self._packed or file.seek(0, io.SEEK_END)
            file.seek(0)
            yield from self._members(name, container(name, file), beside, layers)
        elif expand:
            packed = stream if layers else stream_of(self._counted(stream))
            yield from self.unpack(name, stream_of(self._limited(name, expand(packed))), beside, layers + 1)

    def _container(self, head: bytes) -> Callable[[str, IO[bytes]], _Members] | None:
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return self._zip
        if head[257:263] in (b"ustar\0", b"ustar "):
            return self._tar
        return self._workbook if head.startswith(OLD_EXCEL) else None

    def _zip(self, name: str, file: IO[bytes]) -> _Members:
        archive = self._stack.enter_context(zipfile.ZipFile(file))
        self._check(name, sum(each.file_size for each in archive.infolist()))
        if is_workbook(archive.namelist()):
            return self._workbook(name, file)

        def content(inner: zipfile.ZipInfo) -> Iterator[bytes]:
            try:
                return self._limited(name, pieces_of(archive.open(inner)))
            except (RuntimeError, NotImplementedError):
                raise InputError(
                    f"{name}: {inner.filename} needs a password or a rare method; unpack it"
                ) from None

        return [(each.filename, partial(content, each)) for each in archive.infolist() if not each.is_dir()]

    def _tar(self, name: str, file: IO[bytes]) -> _Members:
        archive = self._stack.enter_context(tarfile.open(fileobj=file, mode="r:"))  # noqa: SIM115
        files = [each for each in archive.getmembers() if each.isfile()]
        self._check(name, sum(each.size for each in files))
        # The library takes an archive that is cut between two members for a whole one.
        file.seek(archive.offset)
        if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise EOFError("it lacks its end")

        def content(inner: tarfile.TarInfo) -> Iterator[bytes]:
            return pieces_of(archive.extractfile(inner) or io.BytesIO())

        return [(each.name.removeprefix("./"), partial(content, each)) for each in files]

    def _workbook(self, name: str, file: IO[bytes]) -> _Members:
        return [(inner, partial(self._limited, name, rows)) for inner, rows in sheets_as_csv(name, file)]

    def _members(
        self, name: str, members: _Members, outside: Callable[[str], Iterator[Source]], layers: int
    ) -> Iterator[Source]:
        contents = dict(members)

        def member(inner: str) -> Iterator[Source]:
            def beside(other: str) -> Iterator[Source]:
                path = str(PurePosixPath(inner).with_name(other))
                return member(path) if path in contents else outside(other)

            whole = f"{name}/{inner}" if inner else name
            return self.unpack(whole, stream_of(contents[inner]()), beside, layers + 1)

        names = sorted(inner for inner, _ in members)
        wanted = names if len(names) == 1 else [each for each in names if _is_data(each.split("/"))]
        if not wanted or len(set(wanted)) < len(wanted):
            raise InputError(f"{name}: the archive has no data file, or two of one name")
        for inner in wanted:
            yield from member(inner)

    def _counted(self, stream: IO[bytes]) -> Iterator[bytes]:
        for piece in pieces_of(stream, 1 << 14):
            self._packed += len(piece)
            yield piece

    def _limited(self, name: str, pieces: Iterator[bytes]) -> Iterator[bytes]:
        # Holding back the start lets a bomb be refused before any time goes into parsing it.
        held: deque[bytes] = deque()
        with _damage_named(name):
            for piece in pieces:
                self._expanded += len(piece)
                self._check(name, self._expanded)
                held.append(piece)
                while held and self._expanded > FREE_EXPANSION_BYTES:
                    yield held.popleft()
        yield from held

    def _check(self, name: str, expanded: int) -> None:
        if expanded > max(FREE_EXPANSION_BYTES, self._max_expansion * self._packed):
            raise InputError(
                f"{name}: the archive expands to more than {self._max_expansion:g} times its size; "
                "if you trust it, raise --max-expansion"
            )


def _refuse_unsupported(name: str, head: bytes) -> None:
    for magic, what in _UNSUPPORTED.items():
        if head.startswith(magic):
            raise InputError(f"{name}: this is {what}")


def _expander(head: bytes) -> Callable[[IO[bytes]], Iterator[bytes]] | None:
    if re.match(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", head):
        return _zstd_pieces
    openers: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
    opener = next((opener for magic, opener in openers.items() if re.match(magic, head)), None)
    return opener and (lambda stream: pieces_of(opener(stream)))


def _zstd_pieces(stream: IO[bytes]) -> Iterator[bytes]:
    # The library's own reader takes a cut file for a whole one. Small steps bound each one's output.
    context = zstandard.ZstdDecompressor()
    frame = context.decompressobj()
    for piece in pieces_of(stream, 1024):
        while piece:
            frame = context.decompressobj() if frame.eof else frame
            yield frame.decompress(piece)
            piece = frame.unused_data if frame.eof else b""
    if not frame.eof:
        raise EOFError("it ends inside a frame")
