"""Which `input_format` would read a message that this one does not."""

from __future__ import annotations

from typing import Any

from streamfilter.feeds.decoding.records import count_in
from streamfilter.feeds.mapping import FieldMapping, InputFormat
from streamfilter.feeds.times import UNIT_NAMES, unit_of
from streamfilter.feeds.vendors import STREAMS

_OF_A_TICK = {"symbol", "ts", "price"}


def advice(value: Any, current: InputFormat) -> str:
    """Return the end of a sentence, or "" if nothing known fits better."""
    in_use = current.like if isinstance(current, FieldMapping) else current
    names = _names(value)
    for vendor, feeds in STREAMS.items():
        if marked := next((feed for feed in feeds if feed.is_marked(names.__contains__)), None):
            return (
                ""
                if vendor == in_use
                else f'; it looks like {marked.title}, so set input_format = "{vendor}"'
            )
    if in_use is None or not names >= _OF_A_TICK:
        return ""
    if not isinstance(value, dict) or not value.keys() >= _OF_A_TICK:
        return "; it seems to hold ticks within it, so set input_format = {}"
    count = count_in(value["ts"])
    if count is not None and (unit := unit_of(count)) and unit != "ns":
        return f'; ts looks like {UNIT_NAMES[unit]}, so set input_format = {{ time_unit = "{unit}" }}'
    return "" if in_use == "ticks" else '; it looks like a tick, so set input_format = "ticks"'


def _names(value: Any) -> set[str]:
    """Return the names of the fields at any depth."""
    if isinstance(value, dict):
        return set(value).union(*map(_names, value.values()))
    return set().union(*map(_names, value)) if isinstance(value, list) else set()
