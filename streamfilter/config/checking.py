"""Turn tables into settings, refusing a wrong one with its place and the nearest valid name."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from streamfilter.errors import SettingsError, nearest, printable

Target = TypeVar("Target")
_LOCATION = re.compile(r"(.*?)(?: - at `\$\.?(.*)`)?", re.DOTALL)


def refusal(place: str, problem: object) -> SettingsError:
    """Return the error for a problem at a dotted place in the configuration."""
    return SettingsError(printable(f"{place.strip('.')}: {problem}" if place.strip(".") else str(problem)))


def convert(table: Any, target: type[Target], place: str) -> Target:
    """Return `table` as a `target`. Strings stand for numbers and booleans too, as the environment needs."""
    _check_names(table, inspect.type_info(target), place)
    try:
        return msgspec.convert(table, target, strict=False)
    except msgspec.ValidationError as error:
        parts = _LOCATION.fullmatch(str(error))
        problem, inner = parts.groups(default="") if parts else (str(error), "")
        raise refusal(f"{place}.{inner}", problem[:1].lower() + problem[1:]) from None


def _check_names(value: Any, expected: inspect.Type, place: str) -> None:
    if isinstance(expected, inspect.Metadata):
        _check_names(value, expected.type, place)
    elif isinstance(expected, inspect.UnionType):
        for option in expected.types:
            _check_names(value, option, place)
    elif (
        isinstance(expected, inspect.LiteralType) and isinstance(value, str) and value not in expected.values
    ):
        raise refusal(place, f"{value!r} is not a choice; {nearest(value, map(str, expected.values))}")
    elif isinstance(expected, inspect.DictType) and isinstance(value, Mapping):
        for key, each in value.items():
            _check_names(each, expected.value_type, f"{place}.{key}")
    elif isinstance(expected, inspect.StructType) and isinstance(value, Mapping):
        fields = {each.encode_name: each.type for each in expected.fields}
        for key, each in value.items():
            if key not in fields:
                raise refusal(f"{place}.{key}", f"unknown setting; {nearest(str(key), fields)}")
            _check_names(each, fields[key], f"{place}.{key}")
