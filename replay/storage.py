"""Where a file is: on this machine, or at a URL that fsspec can reach. fsspec is imported only for a URL."""

from __future__ import annotations

import os
import re
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from streamfilter.errors import InputError, StreamfilterError
from streamfilter.files import replacing

_URL = re.compile(r"(\w+::)*[A-Za-z][\w+.-]+://")
# After the colon comes no port. A secret key may hold slashes.
_PASSWORD = re.compile(r"://[^/:@\s\[]*:(?!\d*/)\S*@")
_QUERY = re.compile(r"""\?[^\s'"=?/]+=[^\s'"]*""")  # where a signed link has its signature
_PACKAGES = {"s3": "s3fs", "s3a": "s3fs", "http": "aiohttp", "https": "aiohttp"}


@dataclass(frozen=True, repr=False)
class Url:
    """A URL, with those parts of a `Path` that mean the same for it. It prints without its query."""

    text: str

    def __post_init__(self) -> None:
        refuse_password(self.text)

    def __str__(self) -> str:
        return without_secrets(self.text)

    __repr__ = __str__

    def __truediv__(self, name: str) -> Url:
        return Url(f"{self.text.rstrip('/')}/{name}")

    @property
    def name(self) -> str:
        return PurePosixPath(str(self)).name

    @property
    def suffix(self) -> str:
        return PurePosixPath(str(self)).suffix

    def with_name(self, name: str) -> Url:
        return Url(f"{str(self).rpartition('/')[0]}/{name}")

    def resolve(self) -> Url:
        return Url(str(self).rstrip("/"))

    def is_file(self) -> bool:
        with reaching(self, "read") as (store, path):
            return bool(store.isfile(path))


Location = Path | Url


def locate(text: str | os.PathLike[str] | Url) -> Location:
    """Return what a path or a URL names."""
    if isinstance(text, Url):
        return text
    text = re.sub(r"^(file|local)://", "", os.fspath(text))
    return Url(text) if _URL.match(text) else Path(text)


def is_same_file(one: Location, other: Location) -> bool:
    if isinstance(one, Path) and isinstance(other, Path) and one.exists() and other.exists():
        return one.samefile(other)
    return one.resolve() == other.resolve()


def refuse_password(text: str) -> None:
    """Refuse a URL that holds a password, without repeating it."""
    if _PASSWORD.search(text):
        raise InputError(
            "a URL must not hold a password, which would reach logs and outputs; give credentials in the "
            "environment, as in AWS_SECRET_ACCESS_KEY or FSSPEC_SFTP_PASSWORD"
        )


def without_secrets(text: str) -> str:
    """Remove the passwords and the queries of any URLs in the text."""
    return _QUERY.sub("", _PASSWORD.sub("://", text)) if "://" in text else text


@contextmanager
def reaching(location: Location, verb: str) -> Iterator[tuple[Any, str]]:
    """Give fsspec's file system and the path within it. Whatever fails in the block names the location."""
    from fsspec.core import url_to_fs

    text = location.text if isinstance(location, Url) else str(location.absolute())
    try:
        # Other machines write here too, so a remembered listing would be wrong.
        yield url_to_fs(text, use_listings_cache=False) if isinstance(location, Url) else _local(text)
    except StreamfilterError:
        raise
    except Exception as error:  # Each store's library has errors of its own.
        if isinstance(error, ImportError) and (package := _PACKAGES.get(text.partition("://")[0])):
            raise ModuleNotFoundError(name=package) from None
        cause = getattr(error, "strerror", None) or " ".join(str(error).split()) or type(error).__name__
        if isinstance(error, FileNotFoundError) and (verb == "read" or cause in text):
            cause = "no such file"
        raise InputError(without_secrets(f"cannot {verb} {location}: {cause}")) from None


def _local(path: str) -> tuple[Any, str]:
    from fsspec import filesystem

    return filesystem("file"), path


def urls_matching(pattern: Url) -> list[tuple[str, list[str] | None]]:
    """Return each file or folder that the URL or its glob names, with all the files beneath a folder."""
    text = pattern.text.rstrip("/")
    with reaching(Url(text), "read") as (store, path):
        before, _, after = text.rpartition(path)

        def url(found: str) -> str:
            return before + found + after

        matches = [path] if store.exists(path) else sorted(store.glob(path))
        return [
            (url(each), None if store.isfile(each) else [url(file) for file in sorted(store.find(each))])
            for each in matches
        ]


@contextmanager
def fetched(location: Location) -> Iterator[Path]:
    """Give the file's own path, or that of a temporary copy of what the URL names."""
    if isinstance(location, Path):
        yield location
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy")
        with reaching(location, "read") as (store, path):
            store.get_file(path, str(copy))
        if not copy.is_file():
            raise InputError(f"cannot read {location}: it is not a file")
        yield copy


@contextmanager
def writing(location: Location) -> Iterator[Path]:
    """Give a temporary path, whose file goes to the location only if the block succeeds."""
    if isinstance(location, Path):
        with replacing(location) as temporary:
            yield temporary
        return
    with tempfile.TemporaryDirectory() as folder:
        temporary = Path(folder, "output")
        temporary.touch()
        yield temporary
        with reaching(location, "write") as (store, path):
            store.put_file(str(temporary), path)


def check_writable(location: Location) -> None:
    """Find out before a long run, and not after it, that a store will refuse the file."""
    if isinstance(location, Path):
        return  # `writing` finds out as it starts.
    with reaching(location, "write") as (store, path):
        probe = f"{path.rpartition('/')[0]}/.{secrets.token_hex(4)}.partial"
        store.pipe_file(probe, b"")
        with suppress(OSError):
            store.rm_file(probe)
