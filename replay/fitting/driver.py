"""Read the trades, fit, and write what was asked for."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import polars as pl

from replay.console import ProgressDisplay, plain_console
from replay.fitting.outputs import FitOutputs, fit_json, unread_note
from replay.fitting.terminal import fit_display, print_tables
from replay.flags import STANDARD_OUTPUT, open_outputs
from replay.reading import ReadOptions, read_ticks
from replay.spreadsheets import safe_cell
from replay.storage import Location
from streamfilter.calibration import Fit, FitOptions, fit
from streamfilter.calibration.fitting import check_size, choose_method
from streamfilter.config.settings import Settings
from streamfilter.engine.warmup import announcing_compiles
from streamfilter.errors import SettingsError
from streamfilter.models.osv import OsvSettings


class FitRequest(NamedTuple):
    """The command's arguments."""

    files: list[str]
    reading: ReadOptions
    settings: Settings
    model: str
    options: FitOptions
    outputs: FitOutputs
    quiet: bool


def run(request: FitRequest, compute: Callable[[FitRequest], Fit] | None = None) -> None:
    """Fit the model, here or by `compute`. No output takes its name until all of them are written."""
    outputs, display = request.outputs, fit_display(request.quiet)
    _refuse_early(request)
    with ExitStack() as stack:
        targets = open_outputs(outputs.files(), stack)
        if compute:
            result = compute(request)
        else:
            with announcing_compiles(display.say), display.showing_progress():
                result = _read_and_fit(request, display)
        _write(result, outputs, targets)
    if not request.quiet:
        print_tables(plain_console(stderr=outputs.out == STANDARD_OUTPUT), result)
        for path in targets:
            display.say(f"wrote {path}")
    for warning in result.warnings:
        display.say(f"warning: {warning}")


def _refuse_early(request: FitRequest) -> None:
    """Say now what would otherwise be found out after the wait."""
    settings, name, outputs = request.settings, request.model, request.outputs
    own = next((each for each in (settings, *settings.symbols.values()) if name in each.models), settings)
    method = choose_method(own, name, request.options.method)
    if outputs.draws and method in ("mle", "lattice"):
        raise SettingsError(f"the method {method} makes no draws; leave out --draws")
    if outputs.volatility and not isinstance(own.models[name], OsvSettings):
        raise SettingsError("--volatility is for models of kind osv or osvt")
    if outputs.report:
        import replay.fitting.page  # noqa: F401  (for the sake of a missing extra)


def _read_and_fit(request: FitRequest, display: ProgressDisplay) -> Fit:
    outputs = request.outputs
    with read_ticks(request.files, request.reading, display.say) as stream:
        outputs.check(stream.paths)
        check_size(stream.total)
        chunks = list(stream)
    if unread := unread_note(row for chunk in chunks for row in chunk.unread):
        display.say(unread)
    batches = (chunks.pop(0).batch() for _ in range(len(chunks)))
    smoothed = bool(outputs.volatility or outputs.report)
    return fit(
        request.settings,
        request.model,
        batches,
        request.options,
        volatility=smoothed,
        progress=display.advance,
    )


def _write(result: Fit, outputs: FitOutputs, targets: dict[Location, Path]) -> None:
    if outputs.draws:
        result.to_arviz().to_netcdf(str(targets[outputs.draws]))
    if outputs.report:
        from replay.fitting.page import fit_page

        targets[outputs.report].write_text(fit_page(result), encoding="utf-8")
    if outputs.volatility:
        paths = [
            pl.DataFrame({"symbol": safe_cell(symbol), **each.volatility._asdict()})
            for symbol, each in result.symbols.items()
            if each.volatility
        ]
        pl.concat(paths).cast({"mean": pl.Float32, "sd": pl.Float32}).write_csv(targets[outputs.volatility])
    if outputs.out:
        text = fit_json(result)
        if outputs.out == STANDARD_OUTPUT:
            sys.stdout.write(text)
        else:
            targets[outputs.out].write_text(text, encoding="utf-8")
