"""A file that is one JSON array or object, rewritten with one record a line."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from decimal import Decimal
from itertools import chain, islice
from typing import Any

import msgspec

from replay.reading.formats.json_records import LIST, is_list_of_records, is_price
from replay.reading.formats.text import MAX_LINE_BYTES
from replay.reading.sources import stream_of
from streamfilter.errors import InputError
from streamfilter.feeds.feed import DELIVERIES

# An array is streamed. An object is not, since the fields that its records share may follow them.
_MAX_OBJECT_BYTES = 64 << 20
_RECORDS = 10_000
_ENCODER = msgspec.json.Encoder(decimal_format="number")


def one_record_a_line(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Rewrite a JSON document, and pass on any other text as it is."""
    top = next(pieces, b"")
    start = re.match(rb'(\xef\xbb\xbf)?\s*(\[\s*[\[\]{]|\{\s*")', top)
    while start and len(top) <= MAX_LINE_BYTES and (more := next(pieces, b"")):
        top += more
    if not start or not _is_document(top := top.removeprefix(codecs.BOM_UTF8)):
        return chain([top], pieces)
    read = _array_items if start[2].startswith(b"[") else _object_items
    return _lines(read(chain([top], pieces)))


def _is_document(top: bytes) -> bool:
    first, *others = top.strip().split(b"\n", 20)[:20]
    if not others:
        return bool(re.search(rb"\[\s*[\[\]{]", first))
    # JSON lines may begin with a damaged one.
    opens = first.rstrip().endswith((b"[", b"{", b","))
    return opens or not any(map(_is_whole, (first, *others)))


def _is_whole(line: bytes) -> bool:
    try:
        return line[:1] in b"[{" and isinstance(msgspec.json.decode(line), dict | list)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return False


def _lines(items: Iterator[Any]) -> Iterator[bytes]:
    import ijson

    try:
        while some := list(islice(items, _RECORDS)):
            yield _ENCODER.encode_lines(some)
    except (ijson.JSONError, msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"the JSON is damaged or cut short ({str(error).splitlines()[0][:100]})") from None


def _array_items(pieces: Iterator[bytes]) -> Iterator[Any]:
    import ijson

    yield from ijson.items(stream_of(pieces), "item", multiple_values=True)


def _object_items(pieces: Iterator[bytes]) -> Iterator[Any]:
    text = stream_of(pieces).read(_MAX_OBJECT_BYTES + 1)
    if len(text) > _MAX_OBJECT_BYTES:
        raise InputError(
            f"a JSON object may have at most {_MAX_OBJECT_BYTES >> 20} MiB; "
            "write its list of trades alone, as `jq .trades` does for a list of that name"
        )
    document = msgspec.json.Decoder(float_hook=Decimal).decode(text)
    lists = [] if any(map(is_price, document)) else list(_lists(document, {}))
    if not lists:
        yield document
    for shared, name, items in lists:
        for item in items:
            if isinstance(item, dict):
                yield shared | {LIST: name, "[]": item}
            else:
                yield [*item, name] if isinstance(item, list) and lists[1:] else item


def _lists(record: dict[str, Any], outer: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str, list[Any]]]:
    """Yield each list of records, with its name and the symbol or the like that stands beside it."""
    shared = outer | {
        name: value
        for name, value in record.items()
        if not isinstance(value, dict | list) and value not in DELIVERIES and len(str(value)) < 40
    }
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _lists(value, shared)
        elif is_list_of_records(value):
            yield shared, name, value
