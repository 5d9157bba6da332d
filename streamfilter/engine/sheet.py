"""The numbers that are published for each trade: as arrays by name, or as one row of a table."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from streamfilter.messages import Posterior
from streamfilter.models.base import Health
from streamfilter.models.valuation import FIRST_VOLATILITY
from streamfilter.numerics.compile import Floats

PRICE_COLUMN, TICK_SIZE_COLUMN = range(2)  # which a table has even before the models have started


class Sheet(NamedTuple):
    """The numbers of a run of trades. The models fill in theirs, and the scoreboard the rest."""

    price: Floats  # (trades,)
    tick_size: Floats  # (trades,)
    outcome: NDArray[Any]  # (trades,)
    opens_session: NDArray[Any]  # (trades,)
    forecast: Floats  # (trades, 1 + models, outcomes), the blend first
    log_score: Floats  # (trades, 1 + models)
    log_evidence: Floats  # (trades, models): each trade's share going in (NaN at a fault), the sum coming out
    since: NDArray[Any]  # (trades, models): the seq at which each model started
    log_bayes_factors: Floats  # (trades, pairs)
    log_evidence_error: Floats  # (trades, models), NaN going in at a fault


class ModelTrack(NamedTuple):
    """One model's own part of a run."""

    name: str
    observes: str
    state_names: tuple[str, ...]
    state: Floats  # (trades, len(state_names), 2): means and sds
    bar_forecast: Floats | None
    bar_change: Floats | None  # NaN unless the trade completes a bar
    valuation: Floats | None  # as in `Update`
    parameters: dict[int, dict[str, Posterior]]  # by seq, where published
    health: dict[int, Health]  # likewise


class Report(NamedTuple):
    """What a model says of itself every `parameters_every` trades."""

    parameters: dict[str, Posterior]
    health: Health


Reports = dict[int, dict[str, Report]]  # by seq, then by model


class TrackForm(NamedTuple):
    """What decides the shape of a model's track."""

    name: str
    observes: str
    state_names: tuple[str, ...]
    bar_size: int
    gives_valuation: bool


class Form(Struct, frozen=True, dict=True, cache_hash=True):
    """The shape of a symbol's estimates. Every number is held as a float, so that all fit one table."""

    tracks: tuple[TrackForm, ...]
    pairs: tuple[str, ...]
    outcomes: int
    horizons: tuple[int, ...]
    chosen_bins: tuple[int, ...] | None  # under `bins = "auto"`

    def _list_shapes(self) -> Iterator[tuple[int, ...]]:
        models = len(self.tracks)
        yield from ((), (), (), (), (models + 1, self.outcomes), (models + 1,), (models,), (models,))
        yield from ((len(self.pairs),), (models,))
        for track in self.tracks:
            yield len(track.state_names), 2
            yield from ((2 * track.bar_size + 1,), ()) if track.bar_size else ()
            yield from [(FIRST_VOLATILITY + len(self.horizons),)] if track.gives_valuation else ()

    @cached_property
    def _blocks(self) -> list[tuple[int, int, tuple[int, ...]]]:
        """Each array's first column, the one after its last, and its shape for one trade."""
        shapes = list(self._list_shapes())
        edges = pairwise([0, *accumulate(map(math.prod, shapes))])
        return [(start, stop, shape) for (start, stop), shape in zip(edges, shapes, strict=True)]

    @property
    def width(self) -> int:
        """The number of columns in a table."""
        return self._blocks[-1][1]

    def carve(self, room: Floats) -> list[Floats]:
        """Return contiguous arrays, as kernels take them. For one trade, `room` is then its row."""
        count = len(room) // self.width
        return [
            room[count * start : count * stop].reshape(count, *shape) for start, stop, shape in self._blocks
        ]

    def split(self, table: Floats) -> list[Floats]:
        """Return the arrays that are in a table."""
        return [table[:, start:stop].reshape(len(table), *shape) for start, stop, shape in self._blocks]

    def join(self, arrays: Iterable[Floats]) -> Floats:
        """The inverse of `split`."""
        return np.hstack([array.reshape(len(array), array[0].size) for array in arrays])

    def name(self, arrays: Iterable[Floats], reports: Reports) -> tuple[Sheet, tuple[ModelTrack, ...]]:
        """Return the arrays by their names."""
        taken, tracks = iter(arrays), []
        sheet = Sheet(*(next(taken) for _ in Sheet._fields))
        for name, observes, state_names, bar_size, gives_valuation in self.tracks:
            own = {seq: by_model[name] for seq, by_model in reports.items() if name in by_model}
            tracks.append(
                ModelTrack(
                    name,
                    observes,
                    state_names,
                    state=next(taken),
                    bar_forecast=next(taken) if bar_size else None,
                    bar_change=next(taken) if bar_size else None,
                    valuation=next(taken) if gives_valuation else None,
                    parameters={seq: report.parameters for seq, report in own.items()},
                    health={seq: report.health for seq, report in own.items()},
                )
            )
        return sheet, tuple(tracks)
