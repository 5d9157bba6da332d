"""The JSON of a usual estimate, as fixed text with slots that a kernel fills from a table.

A template is cut from the encoding of an `Estimate`, and so cannot differ from it.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from streamfilter.numerics.compile import Floats, Integers, kernel
from streamfilter.numerics.text import (
    LONGEST_NUMBER,
    Bytes,
    as_bytes,
    can_write,
    write_bytes,
    write_float,
    write_whole,
)

MARKER = 7_654_321_000_000  # plus a column, it stands for that column's number in an example
_PIECE = re.compile(rb'(,"since":(?=\d))|"(?:[^"\\]|\\.)*"|(?<![.\d])(7654321\d{6})(\.0)?')
# What a slot holds. An optional one is left out, with the text before it, if its number is 0.
_NOTHING, _SYMBOL, _SEQ, _TIME, _FLOAT, _WHOLE, _OPTIONAL, _REFUSAL = range(8)


class Template(NamedTuple):
    """One form's line."""

    text: Bytes
    slots: Integers  # (slots, 3): where the text before it ends, what it holds, and from which column
    longest: int  # of a line, without its symbol


def cut_template(example: bytes, width: int, refusing: int) -> Template:
    """Return the template of a message of the symbol "", whose numbers are markers.

    Those of its seq and its time follow the `width` columns. It does not fit a row in which the column
    `refusing` is not 0.
    """
    text, slots, taken, is_optional = b"", [(0, _REFUSAL, refusing)], 0, False
    for found in _PIECE.finditer(example):
        since, marker, point = found.groups()
        column, resume = 0, found.end()
        if since:
            kind, resume = _NOTHING, found.start()
        elif marker and (column := int(marker) - MARKER) >= width:
            kind, column = (_SEQ, _TIME)[column - width], 0
        elif marker:
            kind = _FLOAT if point else _OPTIONAL if is_optional else _WHOLE
        elif found[0] == b'""' and len(slots) == 1:
            kind = _SYMBOL
        else:
            continue
        text, taken, is_optional = text + example[taken : found.start()], resume, bool(since)
        slots.append((len(text), kind, column))
    text += example[taken:] + b"\n"
    slots.append((len(text), _NOTHING, 0))
    return Template(as_bytes(text).copy(), np.array(slots), len(text) + LONGEST_NUMBER * len(slots))


@kernel
def fill(
    text: Bytes,
    slots: Integers,
    symbol: Bytes,
    first_seq: int,
    times: Integers,
    table: Floats,
    start: int,
    stop: int,
    out: Bytes,
) -> tuple[int, int]:
    """Write the lines of rows until one does not fit. Return the row that is next, and the bytes written."""
    size = 0
    for row in range(start, stop):
        at = size
        for slot in range(len(slots)):
            kind, value = slots[slot, 1], table[row, slots[slot, 2]]
            if (kind == _REFUSAL and value) or (kind >= _FLOAT and not can_write(value)):
                return row, size
            if kind == _REFUSAL or (kind == _OPTIONAL and not value):
                continue
            at = write_bytes(text, slots[slot - 1, 0], slots[slot, 0], out, at)
            if kind == _FLOAT:
                at = write_float(value, out, at)
            elif kind == _SYMBOL:
                at = write_bytes(symbol, 0, len(symbol), out, at)
            elif kind != _NOTHING:
                whole = first_seq + row if kind == _SEQ else times[row] if kind == _TIME else int(value)
                at = write_whole(whole, out, at)
        size = at
    return stop, size
