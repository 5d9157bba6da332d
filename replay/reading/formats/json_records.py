"""From one JSON value to flat records. A message may hold several trades."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from replay.reading.columns import NAMES, plain
from streamfilter.feeds.feed import DELIVERIES

Key = tuple[str, str]
"""The path of the object that holds a field, such as "fee.", and its name. An array's items have no name."""
Record = dict[Key, str | None]

LIST = "list"
"""A field that is added to each record of a list, for the list's name may be the symbol."""


def flat_records(value: Any, parent: str = "") -> list[Record]:
    if isinstance(value, list):
        if is_list_of_records(value):
            return [record for item in value for record in flat_records(item, parent)]
        return [{(str(at), ""): _text(item) for at, item in enumerate(_items(value))}] if value else []
    if not isinstance(value, dict):
        return [{}]
    flat: Record = {}
    lists = list(_flatten(value, parent, flat))
    if not lists or _has_price(flat):
        return [flat]
    inner = [(name, record) for name, items in lists for record in flat_records(items, f"{parent}[].")]
    shared = {key: text for key, text in flat.items() if text not in DELIVERIES}
    return [shared | {(parent, LIST): name} | record for name, record in inner if _has_price(record)] or [
        flat
    ]


def is_list_of_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict | list)


def is_price(name: str) -> bool:
    return name == "p" or plain(name) in NAMES["price"]


def _has_price(record: Record) -> bool:
    return any(is_price(name) for _, name in record)


def _flatten(record: dict[str, Any], parent: str, flat: Record) -> Iterator[tuple[str, list[Any]]]:
    """Put the plain fields in `flat`, and yield the lists of records."""
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{parent}{name}.", flat)
        elif not is_list_of_records(value):
            flat[parent, name or " "] = _text(value)
        elif name == "levels":
            # Databento's, numbered as in its CSV.
            for depth, level in enumerate(each for each in value[:2] if isinstance(each, dict)):
                flat |= {(parent, f"{key}_{depth:02}"): _text(cell) for key, cell in level.items()}
        else:
            yield name, value


def _items(array: list[Any]) -> Iterator[Any]:
    for item in array:
        yield from _items(item) if isinstance(item, list) and len(item) > 2 else [item]


def _text(value: Any) -> str | None:
    if isinstance(value, list):
        return ",".join(map(str, value)) or None
    return None if value is None else str(value)
