"""JSON lines as a table: either tick messages, judged as the live service judges them, or any records."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

import msgspec
import numpy as np
import polars as pl

from replay.reading.chunks import TICK_SCHEMA
from replay.reading.formats.json_records import Key, Record, flat_records
from replay.reading.formats.text import Lines
from replay.reading.tables import FAULT_SCHEMA, SAMPLE_ROWS, Block, Table
from streamfilter.errors import InputError
from streamfilter.messages import BadTickError, Tick, decode_tick
from streamfilter.ticks import BAD_TIME, CORRECTION, FIELDS, TS, TickBatch

# Keeping a float's text keeps all the digits of a time in seconds.
_DECODER = msgspec.json.Decoder(dict[str, Any] | list[Any], float_hook=str)
_MAX_KEYS = 500


def json_table(first: Lines, others: Iterator[Lines], note: Callable[[str], None]) -> Table:
    top = first.cut(SAMPLE_ROWS)[0]
    records = [record for _, record in _records(first) if record]
    if not records:
        raise InputError("this starts like JSON, but has no object or array that can be read")
    has_names = sum(bool(next(iter(record))[1]) for record in records) >= len(records) / 2
    found = dict.fromkeys(key for record in records for key in record if bool(key[1]) == has_names)
    holds_ticks = _holds_ticks(top)
    fields = [("", field) for field in TICK_SCHEMA] if holds_ticks else []
    keys = [key for key in found if key not in fields][:_MAX_KEYS]

    def cells(lines: Lines) -> pl.DataFrame:
        if not holds_ticks:
            return _record_cells(lines, keys, 0, lambda record: notice(record.keys() - found.keys()))
        # The service ignores other fields, but here they may show that a line is no trade of this symbol.
        ticks = _tick_cells(lines)
        if not keys:
            return ticks
        more = _record_cells(lines, keys, len(fields), lambda _: None).drop("reason", "detail")
        return ticks.join(more.unique("line"), "line", "left", maintain_order="left")

    def notice(late: set[Key]) -> None:
        for key in sorted(late)[:1] if has_names else ():
            note(f"the field {''.join(key)[:40]!r} is not in the first lines, and is not read")

    return Table(
        header=[name for _, name in fields + keys] if has_names else None,
        parents=[parent for parent, _ in fields + keys] if has_names else None,
        sample=cells(top).drop(list(FAULT_SCHEMA), strict=False),
        blocks=lambda _: (Block(cells(each), each.text) for each in chain([first], others)),
        holds_messages=holds_ticks,
    )


def _holds_ticks(lines: Lines) -> bool:
    """Whether the service would take these lines, apart from a few or a minority."""
    ticks = int((TickBatch.from_ticks(_ticks(lines)[0]).marks[:, TS] != BAD_TIME).sum())
    loose = sum(any(name.lower() == "price" for _, name in record or ()) for _, record in _records(lines))
    return ticks > 0 and loose - ticks <= max(ticks, 20)


def _ticks(lines: Lines) -> tuple[list[Tick], list[int], list[tuple[int, str, str]]]:
    ticks, numbers, faults = [], [], []
    for number, line in enumerate(lines.each, lines.first):
        try:
            ticks.append(decode_tick(line))
            numbers.append(number)
        except BadTickError as error:
            if line.strip():
                faults.append((number, error.reason, str(error)))
    return ticks, numbers, faults


def _tick_cells(lines: Lines) -> pl.DataFrame:
    ticks, numbers, faults = _ticks(lines)
    batch = TickBatch.from_ticks(ticks)
    columns: dict[str, Any] = {field: batch.values[:, at] for at, field in enumerate(FIELDS)}
    columns |= {
        "symbol": [tick.symbol for tick in ticks],
        "ts": np.ascontiguousarray(batch.marks[:, TS]),
        "side": [tick.side for tick in ticks],
        "id": [None if tick.id is None else str(tick.id) for tick in ticks],
        "condition": [tick.condition for tick in ticks],
        "correction": [
            None if tick.correction is None else code
            for tick, code in zip(ticks, batch.marks[:, CORRECTION].tolist(), strict=True)
        ],
    }
    schema = TICK_SCHEMA | {"id": pl.String()}
    series = [pl.Series(str(at), columns[field], kind) for at, (field, kind) in enumerate(schema.items())]
    cells = pl.DataFrame([*series, pl.Series("line", numbers, pl.Int64)])
    if faults:
        cells = pl.concat([cells, pl.DataFrame(faults, FAULT_SCHEMA, orient="row")], how="diagonal").sort(
            "line"
        )
    return cells


def _records(lines: Lines) -> Iterator[tuple[int, Record | None]]:
    for number, line in enumerate(lines.each, lines.first):
        try:
            records = flat_records(_DECODER.decode(line)) if line.strip() else []
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            yield number, None
        else:
            yield from ((number, record) for record in records)


def _record_cells(lines: Lines, keys: list[Key], first: int, see: Callable[[Record], None]) -> pl.DataFrame:
    rows = []
    for number, record in _records(lines):
        see(record or {})
        fault = ("malformed", "not a JSON object or array") if record is None else (None, None)
        rows.append((*map((record or {}).get, keys), number, *fault))
    names = map(str, range(first, first + len(keys)))
    return pl.DataFrame(rows, dict.fromkeys(names, pl.String) | FAULT_SCHEMA, orient="row")
