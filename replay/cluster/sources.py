"""Sharing the files among tasks, and telling whether each has changed since it was read."""

from __future__ import annotations

import re
import secrets
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path

from replay.cluster.folder import OWN_NAMES, REQUESTS_AT_ONCE, digest
from replay.cluster.staging import Source
from replay.reading.options import ReadOptions
from replay.reading.settling import find_inputs
from replay.reading.sources import find_beside
from replay.storage import Location, locate, reaching, without_secrets
from streamfilter.errors import InputError

# What the various stores call the marks that change whenever a file is written.
_STAMPS = {"etag", "mtime", "created", "lastmodified", "last-modified", "last_modified", "generation"}


def find_sources(
    patterns: Sequence[str], options: ReadOptions, out: Location, note: Callable[[str], None]
) -> tuple[list[Source], ReadOptions]:
    """Return the sources in the order in which one process would read them, and the options for them."""
    if "-" in (*patterns, options.quotes):
        raise InputError("workers cannot read standard input; name files or URLs")
    if options.limit:
        raise InputError(
            "--limit needs one process that sees every trade; with --cluster, use --from and --to"
        )
    trades, quotes, options = find_inputs(patterns, options, note)
    own = tuple(f"{(out / name).resolve()}/" for name in OWN_NAMES)
    trades, quotes = ([each for each in files if not _is_within(each, own)] for files in (trades, quotes))
    # A lone file of quotes may be a LOBSTER book under any name, which only its messages give meaning.
    is_pair = len(trades) == len(quotes) == 1 and "message" in locate(trades[0]).name
    groups: dict[str, tuple[list[str], list[str]]] = {}
    for side, paths in ((1, quotes), (0, trades)):
        for path in paths:
            groups.setdefault(_group_of(trades[0] if is_pair else path), ([], []))[side].append(path)
    options = replace(options, quotes=options.quotes and "given")
    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as threads:
        return list(threads.map(lambda key: _source(key, *groups[key], options), groups)), options


def _is_within(path: str, folders: tuple[str, ...]) -> bool:
    return f"{locate(path).resolve()}/".startswith(folders)


def _group_of(path: str) -> str:
    """Return the same for a file of LOBSTER's messages and for its book, and otherwise its own name."""
    place = locate(path).resolve()
    if not re.search("message|orderbook", place.name):
        return str(place)
    return str(place.with_name(re.sub(r"\.(gz|zst|zip)$", "", place.name.replace("orderbook", "message"))))


def _source(group: str, trades: list[str], quotes: list[str], options: ReadOptions) -> Source:
    stamps = [_stamp(path) for each in (*trades, *quotes) for path in (each, *_partners(each))]
    named = ({without_secrets(path): _in_full(path) for path in paths} for paths in (trades, quotes))
    version = digest(stamps, len(quotes), asdict(options))
    return Source(next(named), next(named), digest(group), version)


def _in_full(path: str) -> str:
    """Return a name that holds in a worker's own working folder."""
    return str(place.absolute()) if isinstance(place := locate(path), Path) else path


def _partners(path: str) -> list[str]:
    """Return the file that a reader of LOBSTER opens beside this one, named or not."""
    name = locate(path).name
    others = {name.replace("message", "orderbook"), name.replace("orderbook", "message")} - {name}
    return [found for other in sorted(others) if (found := find_beside(path, other))]


def _stamp(path: str) -> object:
    """Return what changes when the file does. A file that has no such thing is read again at every run."""
    try:
        with reaching(locate(path), "read") as (store, inner):
            facts = store.info(inner)
    except InputError:
        facts = {}  # The task that reads it will say what is wrong.
    marks = sorted(str(value) for key, value in facts.items() if key.lower() in _STAMPS and value)
    return [facts["size"], *marks] if marks else secrets.token_hex()
