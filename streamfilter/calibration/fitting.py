"""Fit one configured model to each symbol's trades, cleaned and binned as the stream would."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from streamfilter.calibration import lattice
from streamfilter.calibration.checks import idle_parameters, listing, weaknesses
from streamfilter.calibration.methods import DEFAULT, Job, methods_of
from streamfilter.calibration.mle import maximum_likelihood
from streamfilter.calibration.options import FitOptions
from streamfilter.calibration.parts import Target, split
from streamfilter.calibration.results import Fit, SymbolFit, TargetFit, Volatility, gaussian_prior
from streamfilter.calibration.summaries import summarise
from streamfilter.calibration.threads import Progress, Threads
from streamfilter.config.settings import Settings, SymbolSettings
from streamfilter.engine.symbol import make_tape
from streamfilter.errors import InputError, SettingsError, nearest, printable
from streamfilter.messages import MAX_SYMBOL_LENGTH
from streamfilter.models.base import Context
from streamfilter.models.fm import FmSettings
from streamfilter.numerics.compile import Floats, Integers, single_threaded
from streamfilter.numerics.random import named_generator
from streamfilter.tape.cleaning import REASONS
from streamfilter.tape.trades import Trades
from streamfilter.ticks import TS, TickBatch

MAX_TRADES = 5_000_000  # of all symbols together, since all are held in memory
LEAST_CHANGES = 50
_MUCH_REJECTED = 0.05


class _CleanTrades(NamedTuple):
    """One symbol's trades."""

    runs: list[Trades]
    times: Integers  # by seq
    rejected: int
    complaint: str  # why most were rejected, if many were

    @property
    def changes(self) -> int:
        return sum(int((~run.opens_session).sum()) for run in self.runs)


class Choice(NamedTuple):
    """The model, and the options with their method, that all the symbols of a fit share."""

    model: str
    kind: str
    options: FitOptions


def check_size(trades: int) -> None:
    """Refuse more trades than a fit can hold."""
    if trades > MAX_TRADES:
        raise InputError(f"a fit takes at most {MAX_TRADES:,} trades; choose fewer days or symbols")


def choose_method(settings: SymbolSettings, model: str, asked: str | None) -> str:
    """Return the method that will run, or refuse the model's name or the method's."""
    if model not in settings.models:
        raise SettingsError(f"no model is named {model!r}; {nearest(model, settings.models)}")
    if settings.bins == "auto":
        raise SettingsError('a fit holds for one set of edges, so state them in place of bins = "auto"')
    own = settings.models[model]
    offered = [lattice.METHOD]
    if not isinstance(own, FmSettings):
        offered = list(
            dict.fromkeys(name for each in own.submodels(settings.edges) for name in methods_of(each.family))
        )
    if asked is not None and asked not in offered:
        raise SettingsError(f"{model} has no method {asked!r}; choose from {', '.join(offered)}")
    return asked or offered[0]


@single_threaded
def fit(
    settings: Settings,
    model: str,
    ticks: Mapping[str, Any] | TickBatch | Iterator[TickBatch],
    options: FitOptions | None = None,
    *,
    volatility: bool = False,
    progress: Progress | None = None,
) -> Fit:
    """Return the static posterior of the model of this name, for each symbol among the ticks.

    `ticks` are columns named as a tick's fields, in a dict or a data frame. `volatility` asks for OSV's
    smoothed path. `progress` is told each stage's name, and the share of it that is done or None.

    >>> from streamfilter import load_settings, simulate
    >>> settings = load_settings(models={"op": {"direction": {"covariates": ["sign[1]"]}}})
    >>> ticks, truth = simulate(settings, "op", 1000)
    >>> result = fit(settings, "op", ticks)
    >>> cut = result.parameters["cut2"]
    >>> result.converged, abs(cut.mean - truth["cut2"]) < 3 * cut.sd
    (True, True)
    """
    options = options or FitOptions()
    threads = Threads(options.jobs, progress)
    if not isinstance(ticks, Iterator):
        ticks = iter([ticks if isinstance(ticks, TickBatch) else TickBatch.from_columns(ticks)])
    by_symbol = _by_symbol(ticks)
    choice = choose_for(settings, model, list(by_symbol), options)
    found = {
        symbol: fit_symbol(
            settings.for_symbol(symbol), symbol, by_symbol.pop(symbol), choice, threads, volatility=volatility
        )
        for symbol in list(by_symbol)
    }
    return gather_fits(choice, found)


def choose_for(settings: Settings, model: str, symbols: list[str], options: FitOptions) -> Choice:
    """Return what these symbols will be fitted with. The first that has the model decides."""
    if not symbols:
        raise InputError("there are no trades with a symbol to fit")
    configured = [settings.symbols.get(symbol, settings) for symbol in symbols]
    having = [own for own in configured if model in own.models]
    methods = [choose_method(own, model, options.method) for own in having or configured]
    return Choice(model, having[0].models[model].kind, replace(options, method=methods[0]))


def fit_symbol(
    settings: SymbolSettings,
    symbol: str,
    batches: list[TickBatch],
    choice: Choice,
    threads: Threads,
    *,
    volatility: bool,
) -> SymbolFit | str:
    """Return one symbol's fit, or why it can have none."""
    model, kind, options = choice
    if not symbol.strip() or len(symbol) > MAX_SYMBOL_LENGTH or not symbol.isprintable():
        return f"a symbol is 1 to {MAX_SYMBOL_LENGTH} printable characters"
    if model not in settings.models or settings.models[model].kind != kind:
        return f"its own settings have no model {model!r} of kind {kind!r}"
    try:
        return _Fitter(symbol, settings, model, options, threads).run(_read(settings, batches), volatility)
    except InputError as error:
        return str(error)


def gather_fits(choice: Choice, found: Mapping[str, SymbolFit | str]) -> Fit:
    """Return the symbols' fits as one, or refuse if there is none."""
    fits = {symbol: each for symbol, each in found.items() if not isinstance(each, str)}
    refusals = {
        printable(name[:MAX_SYMBOL_LENGTH]): each for name, each in found.items() if isinstance(each, str)
    }
    if not fits:
        symbol, reason = next(iter(refusals.items()))
        others = f" (nor any of the {len(refusals) - 1:,} other symbols)" if len(refusals) > 1 else ""
        raise InputError(f"cannot fit {symbol}{others}: {reason}")
    return Fit(choice.model, choice.kind, choice.options.method or DEFAULT, fits, refusals)


def _by_symbol(batches: Iterable[TickBatch]) -> dict[str, list[TickBatch]]:
    found: dict[str, list[TickBatch]] = {}
    count = 0
    for batch in batches:
        check_size(count := count + len(batch))
        order = np.argsort(batch.symbol_index, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(batch.symbol_index[order])) + 1):
            if len(rows) and (symbol := batch.symbols[batch.symbol_index[rows[0]]]):
                found.setdefault(symbol, []).append(batch[rows])
    return found


def _read(settings: SymbolSettings, batches: list[TickBatch]) -> _CleanTrades:
    tape = make_tape(settings)
    readings = [tape.read(batch.marks, batch.values) for batch in batches]
    verdicts = np.concatenate([each.verdicts for each in readings])
    times = np.concatenate([batch.marks[:, TS] for batch in batches])[verdicts < 0]
    rejected, complaint = len(verdicts) - len(times), ""
    if rejected > _MUCH_REJECTED * len(verdicts):
        reason, detail = list(REASONS.items())[np.bincount(verdicts[verdicts >= 0]).argmax()]
        if reason == "missing_field":
            detail += f" (it needs {', '.join(sorted(settings.needed_fields()))})"
        complaint = f"{rejected:,} of {len(verdicts):,} trades were rejected, most as {reason}: {detail}"
    found = _CleanTrades([run for each in readings for run in each.runs], times, rejected, complaint)
    if not found.runs and len(times) > LEAST_CHANGES:
        raise InputError(
            "too few distinct prices to be sure of the tick size; give it in the settings or by --tick-size"
        )
    if found.changes < LEAST_CHANGES:
        count = found.changes if found.runs else len(times)
        shortage = f"too little data: {count} trades to learn from, and a fit needs {LEAST_CHANGES}"
        raise InputError(f"{shortage}; {complaint}" if complaint else shortage)
    return found


class _Fitter:
    """Fits one symbol."""

    def __init__(
        self, symbol: str, settings: SymbolSettings, model: str, options: FitOptions, threads: Threads
    ) -> None:
        self._symbol, self._settings, self._name = symbol, settings, model
        self._options, self._threads = options, threads
        self._warnings: list[str] = []
        self._volatility: Floats | None = None

    def run(self, tape: _CleanTrades, volatility: bool) -> SymbolFit:
        estimates = self._estimates(tape.runs, volatility)
        priors = [each.prior for each in estimates.values() if each.prior]
        prior = None
        if len(priors) == len(estimates):
            names, mean = (
                [name for each in priors for name in each.names],
                np.concatenate([each.mean for each in priors]),
            )
            prior = gaussian_prior(names, mean, block_diag(*(each.covariance for each in priors)))
        path = None
        if self._volatility is not None:
            seq = np.concatenate([run.first_seq + np.flatnonzero(~run.opens_session) for run in tape.runs])
            path = Volatility(seq, tape.times[seq], *self._volatility)
        warnings = [text for each in estimates.values() for text in each.warnings]
        return SymbolFit(
            trades=len(tape.times),
            rejected=tape.rejected,
            tick_size=tape.runs[-1].tick_size,
            converged=all(each.converged for each in estimates.values()),
            parameters={
                name: value for each in estimates.values() for name, value in each.parameters.items()
            },
            parts={title: each.summary for title, each in estimates.items()},
            warnings=[text for text in (*warnings, tape.complaint, *self._warnings) if text],
            prior=prior,
            draws={name: value for each in estimates.values() for name, value in each.draws.items()},
            volatility=path,
        )

    def _estimates(self, runs: list[Trades], volatility: bool) -> dict[str, TargetFit]:
        settings, model = self._settings, self._settings.models[self._name]
        if isinstance(model, FmSettings):
            self._threads.subject = self._symbol
            context = Context(self._name, self._symbol, settings.seed, settings.edges, math.inf)
            return {"price": lattice.lattice_posterior(model, context, runs, self._threads)}
        estimates, idle = {}, list[str]()
        for part in split(model, settings.edges, runs):
            self._threads.subject = f"{self._symbol} {part.title}"
            estimates[part.title] = self._fit_part(part, volatility)
            idle += [name for name, flag in zip(part.names, idle_parameters(part), strict=True) if flag]
            self._warnings += [f"{text}; the estimates lean on the prior" for text in weaknesses(part)]
        if idle:
            self._warnings.append(f"only the prior speaks for a covariate that is always 0: {listing(idle)}")
        return estimates

    def _fit_part(self, part: Target, volatility: bool) -> TargetFit:
        generator = named_generator(self._settings.seed, "fit", self._symbol, part.prefix)
        job, method = (
            Job(part.centred(), self._options, generator, self._threads),
            self._options.method or DEFAULT,
        )
        if method == "mle":
            estimate = maximum_likelihood(part, self._threads)
            values = np.array([[each.mean for each in estimate.parameters.values()]])
        else:
            if method not in methods_of(part.family) or not len(part.observations.design):
                method = DEFAULT
            sample = job.sample(method)
            estimate, values = summarise(part, method, sample), sample.values.reshape(-1, len(part.space))
            if sample.volatility is not None:
                self._volatility = sample.volatility
        if volatility and part.family == "osv" and self._volatility is None:
            self._volatility = job.smooth_volatility(values)
        return estimate
