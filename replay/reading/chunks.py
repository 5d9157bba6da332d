"""Clean ticks as frames, and the chunks in which a stream hands them over."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from streamfilter.messages import Tick
from streamfilter.ticks import CONDITIONS, FIELDS, ID, NO_ID, TickBatch, condition_mask

NUMBERS = tuple(field for field in FIELDS if field != "side")
BOOK = FIELDS[FIELDS.index("bid") :]
_NOT_FLOAT = {"ts": pl.Int64(), "correction": pl.Int64(), "id": pl.Int64()}
# In the order of a tick's fields. `id` is text in a stream where any id is not a whole number.
TICK_SCHEMA: dict[str, pl.DataType] = {
    field: pl.Float64() if field in NUMBERS else _NOT_FLOAT.get(field, pl.String())
    for field in Tick.__struct_fields__
}


class UnreadRow(NamedTuple):
    """A row that could not be read as a trade. It counts as read and rejected."""

    file: str
    line: int
    reason: str
    detail: str
    text: str


@dataclass(frozen=True)
class Chunk:
    """Consecutive trades. `frame` is empty where there are only unread rows."""

    frame: pl.DataFrame
    """The tick fields that the sources have, the same in every chunk. `ts` is in nanoseconds."""

    origins: pl.DataFrame
    """`file` and `line` for each row of `frame`. In a binary file, `line` counts records from 1."""

    unread: list[UnreadRow]

    def __len__(self) -> int:
        return self.frame.height

    def batch(self) -> TickBatch:
        """Return the trades in the engine's form."""
        frame = self.frame
        columns = {name: frame[name].to_numpy() for name in ("ts", "correction", *NUMBERS) if name in frame}
        if "side" in frame:
            signs = frame["side"].replace_strict({"buy": 1.0, "sell": -1.0}, default=None)
            columns["side"] = signs.cast(pl.Float64).to_numpy()
        if "id" in frame and frame["id"].dtype == pl.String:
            columns["id"] = frame["id"].to_numpy()
        batch = TickBatch.from_columns({**columns, "symbol": ""})
        if "id" in frame and frame["id"].dtype != pl.String:
            batch.marks[:, ID] = frame["id"].fill_null(NO_ID).to_numpy()
        if "condition" in frame:
            conditions, index = _factorise(frame["condition"])
            batch.marks[:, CONDITIONS] = np.array([condition_mask(each) for each in conditions])[index]
        return TickBatch(*_factorise(frame["symbol"]), batch.marks, batch.values)


def _factorise(column: pl.Series) -> tuple[list[str], np.typing.NDArray[np.int64]]:
    column = column.fill_null("")
    distinct = column.unique(maintain_order=True)
    return distinct.to_list(), column.cast(pl.Enum(distinct)).to_physical().to_numpy().astype(np.int64)
