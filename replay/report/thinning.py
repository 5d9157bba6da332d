"""A series of any length in bounded memory, with its peaks and troughs.

The trades are divided into buckets of equal width, and the width doubles whenever there would be too
many. A bucket keeps its last row, and the rows at which one column was lowest and highest: the M4 rule
of Jugel et al. (2014), under which a line drawn one bucket to a pixel looks as the whole series would.
What is kept of two buckets holds what is kept of their union, so batching does not change the result.
"""

from __future__ import annotations

import numpy as np

from streamfilter.numerics.compile import Floats


class Thinned:
    """Rows whose first column is a rising `seq`. `extremes_of` is the column whose range must survive."""

    def __init__(self, buckets: int, extremes_of: int | None = None) -> None:
        self._buckets, self._extremes_of = buckets, extremes_of
        self._most_kept = buckets * (1 if extremes_of is None else 3)
        self._parts: list[Floats] = []
        self._held = 0

    def add(self, rows: Floats) -> None:
        self._parts.append(rows)
        self._held += len(rows)
        if self._held > 2 * self._most_kept:
            self.rows()

    def rows(self) -> Floats:
        """Return the rows that are kept, the very first among them."""
        rows = np.concatenate(self._parts)
        offsets = (rows[:, 0] - rows[0, 0]).astype(np.int64)
        bucket = offsets >> (int(offsets[-1]) // self._buckets).bit_length()
        starts = np.flatnonzero(np.diff(bucket, prepend=-1))
        keep = np.zeros(len(rows), dtype=bool)
        keep[starts - 1] = keep[0] = True
        if self._extremes_of is not None:
            values = rows[:, self._extremes_of]
            for extreme in (np.fmin, np.fmax):
                records = np.repeat(extreme.reduceat(values, starts), np.diff(starts, append=len(rows)))
                holders = np.flatnonzero(values == records)
                keep[holders[np.diff(bucket[holders], prepend=-1) > 0]] = True
        self._parts, self._held = [rows[keep]], int(keep.sum())
        return self._parts[0]


class RunningSums:
    """Sums of columns, kept at enough trades to give their means over windows of equal width."""

    def __init__(self, windows: int, columns: int) -> None:
        self.totals = np.zeros(columns)
        self._kept = Thinned(windows)

    def add(self, seq: Floats, steps: Floats) -> None:
        # Adding in order, from the totals so far, gives the same bits whatever the batches.
        sums = np.cumsum(np.vstack([self.totals, steps]), axis=0)[1:]
        self.totals = sums[-1].copy()
        self._kept.add(np.column_stack([seq, sums]))

    def window_means(self) -> tuple[Floats, Floats]:
        """Return the seq that ends each window, and (windows, columns) of means."""
        rows = self._kept.rows()
        widths = np.diff(rows[:, 0])
        if len(widths) > 2 and widths[-1] < widths[-2] / 2:
            rows = np.delete(rows, -2, axis=0)  # A short last window would be mostly noise.
        gains = np.diff(rows, axis=0)
        return rows[1:, 0], gains[:, 1:] / gains[:, :1]
