"""From a row of a table to its message, as an `Estimate` or as JSON.

Building the objects only to encode them would cost as much as most models. So the JSON of a usual row is its
numbers set into a template, which is cut from the encoding of an `Estimate` and so cannot differ from it.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamfilter.engine.sheet import Form, Report, Reports
from streamfilter.messages import MESSAGE_VERSION, Estimate, ModelEstimate, Posterior
from streamfilter.numerics.compile import Floats

encode = msgspec.json.Encoder().encode

_MARKER = 7_654_321_000_000  # plus a column, it stands for that column's number in a template
_TEXT_OR_MARKER = re.compile(rb'"(?:[^"\\]|\\.)*"|(?<![.\d])(7654321\d{6})(?:\.0)?')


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


class _Template(NamedTuple):
    text: bytes  # with a %s for the symbol, and then for each number
    numbers: Callable[[list[Any]], tuple[Any, ...]]  # from a row that ends with the seq and the time
    whole: list[int]  # the columns that are written as integers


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
        self._since = _span(sheet.since)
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
        self._template = lru_cache(maxsize=256)(self._cut_template)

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

    def lines(
        self, symbol: str, seq: int, times: Sequence[int], table: Floats, reports: Reports
    ) -> list[bytes]:
        """Return the JSON of each row's message, with a newline."""
        lines, quoted = [], encode(symbol)
        for ts, row in zip(times, table.tolist(), strict=True):
            template = self._template(*map(bool, row[self._since]))
            for column in template.whole:
                row[column] = int(row[column])
            row += seq, ts
            numbers = encode(template.numbers(row))
            if row[self._opens] or seq in reports or b"null" in numbers:
                lines.append(encode(self.estimate(symbol, seq, ts, row, reports.get(seq))) + b"\n")
            else:
                lines.append(template.text % (quoted, *numbers[1:-1].split(b",")))
            seq += 1
        return lines

    def _cut_template(self, *has_since: bool) -> _Template:
        """Return the template of rows that have no NaN and no report, and open no session."""
        width, columns = self._form.width, []
        row = [float(_MARKER + column) for column in range(width)]
        row[self._opens], whole = 0.0, [self._outcome]
        for model, shown in zip(self._models, has_since, strict=True):
            if shown:
                whole.append(model.since)
            else:
                row[model.since] = 0.0

        def cut(found: re.Match[bytes]) -> bytes:
            if not found[1]:
                return found[0].replace(b"%", b"%%")
            columns.append(int(found[1]) - _MARKER)
            return b"%s"

        example = encode(self.estimate("", _MARKER + width, _MARKER + width + 1, row, None))
        return _Template(
            _TEXT_OR_MARKER.sub(cut, example).replace(b'""', b"%s", 1) + b"\n", itemgetter(*columns), whole
        )


wire_of = lru_cache(maxsize=1024)(Wire)
