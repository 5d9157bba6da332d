"""What a fit returns."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamfilter.errors import StreamfilterError
from streamfilter.models.base import ANY_SYMBOL, FittedPrior
from streamfilter.numerics.compile import Floats, Integers

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next major release when imported
    import arviz

__all__ = ["Fit", "Marginal", "PartFit", "SymbolFit", "TargetFit", "Volatility", "arviz", "gaussian_prior"]

INTERVAL = (0.025, 0.975)
Z_95 = 1.959964


class Marginal(msgspec.Struct, frozen=True, omit_defaults=True):
    """One parameter, with its central 95% interval. Under `mle`, the estimate and its standard error."""

    mean: float
    sd: float
    lower: float
    upper: float
    ess: float | None = None
    rhat: float | None = None
    values: list[float] | None = None  # on FM's lattice
    probabilities: list[float] | None = None

    @classmethod
    def normal(cls, mean: float, sd: float) -> Marginal:
        """Return the summary of a normal distribution."""
        return cls(mean, sd, mean - Z_95 * sd, mean + Z_95 * sd)


class PartFit(msgspec.Struct, frozen=True, omit_defaults=True):
    """How one independent part of a model was fitted."""

    method: str
    observations: int
    log_evidence: float | None = None
    log_evidence_error: float | None = None
    evidence_method: str | None = None
    log_likelihood: float | None = None  # at its maximum


class Volatility(NamedTuple):
    """OSV's exp(h − μ) given all the trades, for each trade but a session's first."""

    seq: Integers
    ts: Integers
    mean: Floats
    sd: Floats


class TargetFit(NamedTuple):
    """All that comes of one part."""

    summary: PartFit
    parameters: dict[str, Marginal]
    prior: FittedPrior | None
    warnings: list[str]
    draws: dict[str, Floats]
    converged: bool = True


@dataclass(frozen=True)
class SymbolFit:
    """One symbol's fit. Unless it has `converged`, it has neither a log evidence nor a prior."""

    trades: int
    rejected: int
    tick_size: float
    converged: bool
    parameters: dict[str, Marginal]
    parts: dict[str, PartFit]
    warnings: list[str]
    prior: FittedPrior | None
    draws: dict[str, Floats] = field(repr=False)  # each (chains, iterations)
    volatility: Volatility | None = field(repr=False, default=None)

    @property
    def log_evidence(self) -> float | None:
        """The log marginal likelihood, as the stream's is with `memory = inf`."""
        return _total([part.log_evidence for part in self.parts.values()]) if self.converged else None

    @property
    def log_evidence_error(self) -> float | None:
        """Its Monte Carlo standard error."""
        errors = [
            part.log_evidence_error for part in self.parts.values() if part.log_evidence_error is not None
        ]
        return math.hypot(*errors) if errors and self.log_evidence is not None else None

    @property
    def log_likelihood(self) -> float | None:
        """The maximum, under `mle`."""
        return _total([part.log_likelihood for part in self.parts.values()])


@dataclass(frozen=True)
class Fit:
    """A configured model, fitted to each symbol apart."""

    model: str
    kind: str
    method: str
    symbols: dict[str, SymbolFit]
    refusals: dict[str, str]  # why each of the other symbols has no fit

    @property
    def converged(self) -> bool:
        """Whether every symbol's fit passed its diagnostics."""
        return all(each.converged for each in self.symbols.values())

    @property
    def parameters(self) -> dict[str, Marginal]:
        """The one symbol's parameters or, of several, their mean and spread across symbols."""
        fits = [each for each in self.symbols.values() if each.converged or len(self.symbols) == 1]
        if len(fits) == 1:
            return fits[0].parameters
        pooled = {}
        for name in fits[0].parameters if fits else ():
            own = [each.parameters[name] for each in fits if name in each.parameters]
            means, sds = np.array([(each.mean, each.sd) for each in own]).T
            pooled[name] = Marginal.normal(
                float(means.mean()), math.sqrt(means.var(ddof=len(own) > 1) + np.mean(sds**2))
            )
        return pooled

    @property
    def log_evidence(self) -> float | None:
        """The sum over the symbols, or None if any has none."""
        return _total([each.log_evidence for each in self.symbols.values()])

    @property
    def log_evidence_error(self) -> float | None:
        """Its numerical error as one sd, or None if any symbol's is unknown."""
        errors = [each.log_evidence_error for each in self.symbols.values()]
        return None if None in errors else math.hypot(*(error or 0.0 for error in errors))

    @property
    def warnings(self) -> list[str]:
        """Every warning and refusal, after its symbol."""
        found = [f"{symbol}: {text}" for symbol, each in self.symbols.items() for text in each.warnings]
        return found + [f"{symbol}: not fitted: {text}" for symbol, text in self.refusals.items()]

    @property
    def prior(self) -> dict[str, FittedPrior]:
        """What a model's `prior` setting takes: a Gaussian for each symbol, and under "*" for any other."""
        own = {symbol: each.prior for symbol, each in self.symbols.items() if each.prior}
        return {ANY_SYMBOL: _pooled(list(own.values())), **own} if own else {}

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON of `replay fit --out`."""
        top = (
            "model",
            "kind",
            "method",
            "converged",
            "parameters",
            "log_evidence",
            "log_evidence_error",
            "warnings",
        )
        own = (
            "trades",
            "rejected",
            "tick_size",
            "converged",
            "parameters",
            "log_evidence",
            "log_evidence_error",
            "log_likelihood",
            "parts",
            "warnings",
        )
        symbols = {symbol: {key: getattr(each, key) for key in own} for symbol, each in self.symbols.items()}
        whole = {"v": 1, **{key: getattr(self, key) for key in top}, "symbols": symbols, "prior": self.prior}
        plain: dict[str, Any] = msgspec.to_builtins(whole)
        return plain

    def to_arviz(self) -> Any:
        """Return the draws as `arviz.InferenceData`. Several symbols add a dimension, `symbol`."""
        tables = {symbol: each.draws for symbol, each in self.symbols.items() if each.draws}
        if not tables:
            raise StreamfilterError(f"the method {self.method} makes no draws")
        if len(tables) == 1:
            return arviz.from_dict(posterior=next(iter(tables.values())))
        columns = {name: draws for table in tables.values() for name, draws in table.items()}
        posterior = {
            name: np.stack([table.get(name, np.nan * like) for table in tables.values()], axis=-1)
            for name, like in columns.items()
        }
        return arviz.from_dict(
            posterior=posterior,
            coords={"symbol": list(tables)},
            dims={name: ["symbol"] for name in posterior},
        )


def gaussian_prior(names: Sequence[str], mean: Floats, covariance: Floats) -> FittedPrior:
    """Return a Gaussian as the settings take it."""
    rows = tuple(map(tuple, ((covariance + covariance.T) / 2).tolist()))
    return FittedPrior(names=tuple(names), mean=tuple(mean.tolist()), covariance=rows)


def _total(terms: list[float | None]) -> float | None:
    return None if None in terms else math.fsum(term or 0.0 for term in terms)


def _pooled(priors: list[FittedPrior]) -> FittedPrior:
    """Return a prior for a new symbol, widened by how much the fitted ones differ."""
    alike = [each for each in priors if each.names == priors[0].names]
    if len(alike) == 1:
        return alike[0]
    means = np.array([each.mean for each in alike])
    # A few symbols cannot show how their differences are correlated, so only the variances are used.
    between = np.diag(means.var(axis=0, ddof=1)) * (1 + 1 / len(alike))
    return gaussian_prior(
        alike[0].names, means.mean(axis=0), np.mean([each.covariance for each in alike], axis=0) + between
    )
