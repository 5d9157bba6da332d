"""From a row of a table to its message, as an `Estimate` or as JSON.

Building the objects only to encode them would cost as much as most models, so a usual row fills a template.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache
from io import BytesIO
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamfilter.engine.sheet import Form, Report, Reports
from streamfilter.engine.template import MARKER, Template, cut_template, fill
from streamfilter.messages import MESSAGE_VERSION, Estimate, ModelEstimate, Posterior
from streamfilter.numerics.compile import Floats
from streamfilter.numerics.text import Bytes, as_bytes

encode = msgspec.json.Encoder().encode

_ROWS_AT_ONCE = 100  # whose text stays in the processor's cache


class _ModelColumns(NamedTuple):
    """Where in a row one model's numbers are."""

    name: str
    observes: str
    log_evidence: int
    log_score: int
    forecast: slice
    state: list[tuple[str, int]]  # each mean; its sd comes next
    bar_forecast: slice | None
    since: int
    log_evidence_error: int


def _span(columns: Floats) -> slice:
    return slice(int(columns.min()), int(columns.max()) + 1)


class Wire:
    """Makes the messages of one form."""

    def __init__(self, form: Form) -> None:
        self._form, self._horizons = form, [str(horizon) for horizon in form.horizons]
        # A sheet in which each number is its own column.
        numbered: Any = form.name(form.split(np.arange(form.width)[None]), {})  # type: ignore[arg-type]
        sheet, tracks = numbered
        self._price, self._tick_size, self._outcome, self._opens = (each.item() for each in sheet[:4])
        self._forecast, self._log_score = _span(sheet.forecast[0, 0]), sheet.log_score.item(0)
        self._factors = list(zip(form.pairs, sheet.log_bayes_factors[0].tolist(), strict=True))
        self._valuation = next((_span(each.valuation) for each in tracks if each.valuation is not None), None)
        self._models = [
            _ModelColumns(
                track.name,
                track.observes,
                sheet.log_evidence.item(model),
                sheet.log_score.item(model + 1),
                _span(sheet.forecast[0, model + 1]),
                list(zip(track.state_names, track.state[0, :, 0].tolist(), strict=True)),
                None if track.bar_forecast is None else _span(track.bar_forecast),
                sheet.since.item(model),
                sheet.log_evidence_error.item(model),
            )
            for model, track in enumerate(tracks)
        ]
        self._template = self._cut_template()

    def estimate(
        self, symbol: str, seq: int, ts: int, row: list[float], reports: Mapping[str, Report] | None
    ) -> Estimate:
        """Return a row's message."""
        models = {
            name: ModelEstimate(
                observes,
                row[evidence],
                row[score],
                row[forecast],
                {key: Posterior(row[at], row[at + 1]) for key, at in state if not math.isnan(row[at])},
                reports[name].parameters if reports and name in reports else None,
                None if bars is None else row[bars],
                int(row[since]),
                row[error],
            )
            for name, observes, evidence, score, forecast, state, bars, since, error in self._models
        }
        mean, sd, variance, *volatilities = row[self._valuation] if self._valuation else [math.nan] * 4
        return Estimate(
            MESSAGE_VERSION,
            symbol,
            seq,
            ts,
            row[self._price],
            row[self._tick_size],
            None if row[self._opens] else int(row[self._outcome]),
            row[self._forecast],
            row[self._log_score],
            models,
            {pair: row[at] for pair, at in self._factors if not math.isnan(row[at])},
            None if math.isnan(mean + sd) else Posterior(mean, sd),
            None if math.isnan(sum(volatilities)) else dict(zip(self._horizons, volatilities, strict=True)),
            None if math.isnan(variance) else variance,
            None if self._form.chosen_bins is None else list(self._form.chosen_bins),
        )

    def text(self, symbol: str, first_seq: int, times: list[int], table: Floats, reports: Reports) -> bytes:
        """Return the JSON of each row's message, one to a line."""
        (text, slots, longest), quoted, stamps = self._template, _quoted(symbol), np.array(times)
        out = np.empty(min(len(times), _ROWS_AT_ONCE) * (longest + len(quoted)), np.uint8)
        lines, row, reported = BytesIO(), 0, sorted(reports, reverse=True)
        while row < len(times):
            while reported and reported[-1] < first_seq + row:
                reported.pop()
            stop = min(row + _ROWS_AT_ONCE, reported[-1] - first_seq if reported else len(times), len(times))
            reached, size = fill(text, slots, quoted, first_seq, stamps, table, row, stop, out)
            if reached > row:
                lines.write(out[:size].data)
            else:
                seq, reached = first_seq + row, row + 1
                estimate = self.estimate(symbol, seq, times[row], table[row].tolist(), reports.get(seq))
                lines.write(encode(estimate) + b"\n")
            row = reached
        return lines.getvalue()

    def _cut_template(self) -> Template:
        """Return the template of rows that have no NaN and no report, and open no session."""
        width = self._form.width
        row = [float(MARKER + column) for column in range(width)]
        row[self._opens] = 0.0
        example = encode(self.estimate("", MARKER + width, MARKER + width + 1, row, None))
        return cut_template(example, width, self._opens)


@lru_cache(maxsize=2**16)
def _quoted(symbol: str) -> Bytes:
    return as_bytes(encode(symbol)).copy()


wire_of = lru_cache(maxsize=1024)(Wire)
