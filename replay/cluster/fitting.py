"""`replay fit` on a cluster: a task for each symbol, whose fit is kept until its trades change."""

from __future__ import annotations

from dataclasses import asdict, replace
from functools import partial

import msgspec

from replay.cluster.catalogue import SymbolDay
from replay.cluster.folder import FIT, FITS, Folder, digest, file_stem
from replay.cluster.pieces import Span
from replay.cluster.session import ClusterRequest, Session, commit, open_session
from replay.cluster.symbol_days import DayReader, load_plugins, settings_for, unread_rows
from replay.cluster.tasks import Failure
from replay.cluster.workers import Task
from replay.fitting.outputs import fit_json, unread_note
from replay.reading.assembly import Recipe
from replay.reading.quotes import Signer
from streamfilter.calibration import Fit, FitOptions
from streamfilter.calibration.fitting import MAX_TRADES, Choice, choose_for, fit_symbol, gather_fits
from streamfilter.calibration.results import SymbolFit
from streamfilter.calibration.threads import Threads
from streamfilter.config.settings import Settings
from streamfilter.numerics.compile import single_threaded


class _Stored(msgspec.Struct):
    fit: SymbolFit | str  # or why there is none


def run(
    request: ClusterRequest, model: str, options: FitOptions, *, volatility: bool, draws: bool
) -> tuple[Fit, dict[str, str]]:
    """Return the fit, and why any files or symbols failed. Without `draws`, the client holds none."""
    flags = {f"--{key}": value for key, value in asdict(options).items() if key != "jobs"}
    with open_session(request, "fit", flags | {"--model": model}) as session:
        folder, symbols = session.folder, [each for each in session.symbols if each]
        choice = choose_for(request.settings, model, symbols, options)
        _say_unread(session)
        files = {symbol: _fit_file(session, symbol, choice, volatility) for symbol in symbols}
        folder.remove([FIT])
        commit(session)
        folder.keep_only(FITS, set(files.values()))
        stored = folder.names(FITS)
        new = {symbol: name for symbol, name in files.items() if name not in stored}
        _fit_all(session, request.settings, choice, volatility, new)
        fits = {
            symbol: _load(folder, name, draws)
            for symbol, name in files.items()
            if symbol not in session.failures
        }
        if all(isinstance(each, str) for each in fits.values()):
            session.check_complete()
        result = gather_fits(
            choice, fits | {each: session.failures[each] for each in files.keys() - fits.keys()}
        )
        with folder.writing(FIT) as path:
            path.write_text(fit_json(result), encoding="utf-8")
        return result, session.failures


def _fit_file(session: Session, symbol: str, choice: Choice, volatility: bool) -> str:
    days = [day.digest for day in session.catalogue.days(symbol)]
    return (
        f"{file_stem(symbol)}.{digest(session.basis, choice.kind, choice.options.method, volatility, days)}"
    )


def _fit_all(
    session: Session, settings: Settings, choice: Choice, volatility: bool, files: dict[str, str]
) -> None:
    trades = {symbol: session.symbols[symbol] for symbol in files}
    for symbol in [each for each in files if trades[each] > MAX_TRADES]:
        session.fail(symbol, f"a fit takes at most {MAX_TRADES:,} trades of a symbol; choose fewer days")
        del trades[symbol]

    def task(symbol: str) -> Task[str, None]:
        own, days = settings_for(settings, symbol), list(session.catalogue.days(symbol))
        call = partial(_fit, session.folder, files[symbol], own, choice, volatility, session.recipe, days)
        return Task(symbol, call, priority=trades[symbol])

    done, total = 0, sum(trades.values())
    session.display.advance("Fitting", 0)
    for symbol, result in session.workers.run(map(task, sorted(trades, key=lambda each: -trades[each]))):
        if isinstance(result, Failure):
            session.fail(symbol, f"{symbol}: {result.cause}")
        done += trades[symbol]
        session.display.advance("Fitting", done / total)


@single_threaded
def _fit(
    folder: Folder,
    name: str,
    settings: Settings,
    choice: Choice,
    volatility: bool,
    recipe: Recipe,
    days: list[SymbolDay],
) -> None:
    load_plugins(settings)
    signer, symbol = Signer(), days[0].symbol
    batches = [chunk.batch() for day in days for chunk in DayReader(folder, recipe, day, signer)]
    found = fit_symbol(
        settings.for_symbol(symbol), symbol, batches, choice, Threads(1), volatility=volatility
    )
    folder.save(f"{FITS}/{name}", _Stored(found))


def _load(folder: Folder, name: str, draws: bool) -> SymbolFit | str:
    found = folder.load(f"{FITS}/{name}", _Stored).fit
    return found if draws or isinstance(found, str) else replace(found, draws={})


def _say_unread(session: Session) -> None:
    spans = [span for date in session.catalogue.dates() for span in session.catalogue.unread_on(date)[0]]
    if spans and (note := session.workers.call(partial(_unread_note, session.folder, spans, session.only))):
        session.display.say(note)


def _unread_note(folder: Folder, spans: list[Span], only: str | None) -> str:
    return unread_note(row for rows in unread_rows(folder, spans, only) for row in rows)
