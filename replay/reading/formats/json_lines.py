"""JSON lines as a table: either tick messages, judged as the live service judges them, or any records."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import Any

import msgspec
import numpy as np
import polars as pl

from replay.reading.chunks import TICK_SCHEMA
from replay.reading.formats.text import Lines
from replay.reading.tables import FAULT_SCHEMA, SAMPLE_ROWS, Block, Table
from streamfilter.errors import InputError
from streamfilter.messages import MAX_MESSAGE_BYTES, BadTickError, Tick, decode_tick
from streamfilter.ticks import BAD_TIME, CORRECTION, FIELDS, TS, TickBatch

# Keeping a float's text keeps all the digits of a time in seconds.
_DECODER = msgspec.json.Decoder(dict[str, Any], float_hook=str)
_MAX_KEYS = 500


def json_table(first: Lines, others: Iterator[Lines]) -> Table:
    top = first.cut(SAMPLE_ROWS)[0]
    if _holds_ticks(top):
        return Table(
            header=list(TICK_SCHEMA),
            sample=_tick_cells(top).drop(list(FAULT_SCHEMA), strict=False),
            blocks=lambda _: (Block(_tick_cells(each), each.text) for each in chain([first], others)),
        )
    keys = list(dict.fromkeys(key for _, record in _records(first) if record for key in record))[:_MAX_KEYS]
    if not keys:
        raise InputError(
            "this is not JSON lines, one object a line; `jq -c '.[]'` makes them of a JSON array"
        )
    return Table(
        header=keys,
        sample=_record_cells(top, keys).drop(list(FAULT_SCHEMA)),
        blocks=lambda _: (Block(_record_cells(each, keys), each.text) for each in chain([first], others)),
    )


def _holds_ticks(lines: Lines) -> bool:
    """Whether the service would take these lines, apart from a few or a minority."""
    ticks = int((TickBatch.from_ticks(_ticks(lines)[0]).marks[:, TS] != BAD_TIME).sum())
    loose = sum(record is not None and "price" in map(str.lower, record) for _, record in _records(lines))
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


def _records(lines: Lines) -> Iterator[tuple[int, dict[str, str | None] | None]]:
    for number, line in enumerate(lines.each, lines.first):
        if line.strip():
            try:
                yield number, _flat(_DECODER.decode(line)) if len(line) <= MAX_MESSAGE_BYTES else None
            except (msgspec.DecodeError, UnicodeError, RecursionError):
                yield number, None


def _flat(record: dict[str, Any]) -> dict[str, str | None]:
    """Lift nested fields to the top, and number Databento's levels as its CSV does."""
    flat: dict[str, str | None] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat = _flat(value) | flat
        elif not isinstance(value, list):
            flat[key] = None if value is None else str(value)
        elif key == "levels":
            for depth, level in enumerate(each for each in value[:2] if isinstance(each, dict)):
                flat |= {f"{name}_{depth:02}": cell for name, cell in _flat(level).items()}
    return flat


def _record_cells(lines: Lines, keys: list[str]) -> pl.DataFrame:
    fault = ("malformed", f"not a JSON object of at most {MAX_MESSAGE_BYTES} bytes")
    rows = [
        (*map((record or {}).get, keys), number, *(fault if record is None else (None, None)))
        for number, record in _records(lines)
    ]
    return pl.DataFrame(
        rows, dict.fromkeys(map(str, range(len(keys))), pl.String) | FAULT_SCHEMA, orient="row"
    )
