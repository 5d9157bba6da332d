"""The methods of fitting one part, by name."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast, get_args

import numpy as np
from scipy.special import softmax

from streamfilter.calibration.evidence import chib
from streamfilter.calibration.evidence.importance import (
    ImportanceSampler,
    Proposal,
    effective_count,
    log_mean,
)
from streamfilter.calibration.modes import Peak, posterior_peaks
from streamfilter.calibration.options import FitOptions
from streamfilter.calibration.parts import Target
from streamfilter.calibration.samplers.chain import Chain
from streamfilter.calibration.samplers.latent import SCHEMES, LatentChain, Recipe
from streamfilter.calibration.samplers.metropolis import AdaptiveMetropolis, independence_chain
from streamfilter.calibration.samplers.natural_prior import NaturalPrior
from streamfilter.calibration.samplers.ordinal import Moves
from streamfilter.calibration.samplers.osv import OsvChain
from streamfilter.calibration.samplers.probit import ProbitChain
from streamfilter.calibration.threads import Threads
from streamfilter.inference.ibis import Ibis
from streamfilter.inference.likelihood import LEADING
from streamfilter.inference.tuning import Tuning
from streamfilter.numerics.compile import Floats

DEFAULT = "marginal"
_GENERAL_METHODS = (DEFAULT, "mle", "am", "ibis")
_PAPER_SAMPLERS = {"latent": tuple(SCHEMES), "probit": get_args(Moves), "osv": get_args(Moves)}
_ATTEMPTS, _HEAVIEST_SHARE = 4, 0.005
_THINNING, _MOST_THINNING = 0.7, 6  # proposals for each draw are the first over the proposal's efficiency
_FORGETTING = 24  # draws in which an independence chain forgets its start
_DISPERSION = 1.5  # of the chains' starting points, in posterior sds
_SETTLING = {"probit": 20, "osv": 30, "latent": 300}  # sweeps of the latent variables before the first step
_EVIDENCE_DRAWS = 1024
_SMOOTHING_DRAWS = 150
_IBIS_ROWS = 512


def methods_of(family: str) -> tuple[str, ...]:
    """Return the general methods, then any samplers that a paper gives for the family."""
    return (*_GENERAL_METHODS, *_PAPER_SAMPLERS.get(family, ()))


class Evidence(NamedTuple):
    """A log marginal likelihood, with its Monte Carlo standard error."""

    value: float
    error: float
    method: str = "importance sampling"


class Sample(NamedTuple):
    """Draws from a part's posterior."""

    values: Floats  # (chains, iterations, parameters), in their own units
    evidence: Evidence
    worth: float = math.inf  # a bound on the ESS that the chains' autocorrelations cannot show
    volatility: Floats | None = None  # (2, observations): OSV's smoothed mean and sd


@dataclass(frozen=True)
class Job:
    """A part, and the means to fit it."""

    part: Target
    options: FitOptions
    generator: np.random.Generator
    threads: Threads

    def sample(self, method: str) -> Sample:
        """Run a method that gives draws."""
        if method == "ibis":
            return self._ibis()
        peaks = posterior_peaks(self.part, self.threads)
        if method == DEFAULT:
            return self._marginal(peaks)
        return self._adaptive_metropolis(peaks) if method == "am" else self._augmented(method, peaks)

    def _natural(self, points: Floats) -> Floats:
        return self.part.space.natural(points.reshape(-1, points.shape[-1])).reshape(points.shape)

    def _importance_sampler(self, peaks: list[Peak]) -> ImportanceSampler:
        shares = softmax([peak.log_mass for peak in peaks]) + 0.05
        laplace = Proposal([peak.gaussian for peak in peaks], shares / shares.sum())
        return ImportanceSampler(laplace, self.part, self.generator, self.threads)

    def _importance_evidence(self, peaks: list[Peak]) -> Evidence:
        sampler = self._importance_sampler(peaks)
        sampler.improve()
        self.threads.begin("evidence", _EVIDENCE_DRAWS)
        return Evidence(*log_mean(sampler.draw(_EVIDENCE_DRAWS)[1]))

    def _marginal(self, peaks: list[Peak]) -> Sample:
        """Independence Metropolis. No proposal depends on the chain, so all are evaluated at once."""
        sampler, chains, kept = self._importance_sampler(peaks), self.options.chains, self.options.iterations
        for _ in range(_ATTEMPTS):
            sampler.improve()
            thinning = min(math.ceil(_THINNING / sampler.efficiency), _MOST_THINNING)
            length = (kept + _FORGETTING) * thinning
            self.threads.begin("sampling", chains * length)
            points, log_weights = sampler.draw(chains * length)
            # A chain sticks at a heavy weight, which marks a place that the next proposal must cover.
            if softmax(log_weights).max() < max(_HEAVIEST_SHARE, 10 / len(log_weights)):
                break
        states = [
            chain * length + independence_chain(weights, self.generator)[::thinning][-kept:]
            for chain, weights in enumerate(log_weights.reshape(chains, length))
        ]
        evidence = Evidence(*log_mean(log_weights))
        return Sample(self._natural(points[np.array(states)]), evidence, effective_count(log_weights))

    def _starts(self, peaks: list[Peak]) -> list[tuple[Floats, np.random.Generator]]:
        """Return a scattered point and a random stream for each chain. Every rival peak gets a chain."""
        rivals = [peak for peak in peaks if peak.log_mass > peaks[0].log_mass - 4]
        starts = []
        for index, generator in enumerate(self.generator.spawn(self.options.chains)):
            peak = rivals[index % len(rivals)]
            offset = _DISPERSION * peak.axes @ generator.standard_normal(len(peak.point))
            points = peak.point + 0.5 ** np.arange(16)[:, None] * offset
            plausible = self.part.log_posterior(points) > peak.height - 4 * len(offset) - 10
            starts.append((points[plausible.argmax()] if plausible.any() else peak.point, generator))
        return starts

    def _run(
        self, sampler: Any, advance: Callable[[], Floats], after: Callable[[], None] | None = None
    ) -> Floats:
        """Tune through the warm-up, then keep what `advance` returns."""
        draws = np.empty((self.options.iterations, len(self.part.space)))
        for index in range(-self.options.warmup, len(draws)):
            sampler.tuning = index < 0
            draws[max(index, 0)] = advance()
            if after and index >= 0:
                after()
            self.threads.advance()
        return draws

    def _begin_sampling(self) -> None:
        self.threads.begin("sampling", self.options.chains * (self.options.warmup + self.options.iterations))

    def _adaptive_metropolis(self, peaks: list[Peak]) -> Sample:
        # A random walk needs about 3d iterations for each independent draw.
        thinning = self.options.thin or math.ceil(1.5 * len(self.part.space))

        def run(start: tuple[Floats, np.random.Generator]) -> Floats:
            sampler = AdaptiveMetropolis(self.part.log_posterior, start[0], peaks[0].axes, start[1])

            def advance() -> Floats:
                sampler.advance(thinning)
                return sampler.point

            return self._run(sampler, advance)

        starts = self._starts(peaks)
        self._begin_sampling()
        points = np.array(self.threads.map(run, starts))
        return Sample(self._natural(points), self._importance_evidence(peaks))

    def _chain_maker(self, method: str) -> Callable[[Floats, np.random.Generator], Chain]:
        part, prior = self.part, NaturalPrior(self.part)
        if part.family == "latent":
            return partial(
                LatentChain, part, prior, recipe=Recipe(method, self.options.path, self.options.blocks)
            )
        return partial(
            ProbitChain if part.family == "probit" else OsvChain, part, prior, moves=cast(Moves, method)
        )

    def _settled(self, chain: Chain) -> Chain:
        chain.tuning = True
        for _ in range(_SETTLING[self.part.family]):
            chain.refresh()
            self.threads.advance(0)
        return chain

    def run_chains(
        self, method: str, starts: list[tuple[Floats, np.random.Generator]]
    ) -> tuple[list[Chain], Floats, Floats | None]:
        """Return the chains with latent variables after their run, their draws, and OSV's volatility."""
        make = self._chain_maker(method)

        def run(start: tuple[Floats, np.random.Generator]) -> tuple[Chain, Floats, Floats]:
            chain = self._settled(make(*start))
            sums = np.zeros((2, len(chain.path) if isinstance(chain, OsvChain) else 0))

            def advance() -> Floats:
                for _ in range(self.options.thin or 1):
                    chain.step()
                return chain.values

            def add_volatility() -> None:
                if isinstance(chain, OsvChain):
                    volatility = np.exp(chain.log_volatility())
                    sums[0] += volatility
                    sums[1] += volatility * volatility

            return chain, self._run(chain, advance, add_volatility), sums

        self._begin_sampling()
        chains, draws, sums = zip(*self.threads.map(run, starts), strict=True)
        mean, square = np.mean(sums, axis=0) / self.options.iterations
        volatility = np.array([mean, np.sqrt(np.maximum(square - mean * mean, 0))]) if len(mean) else None
        return list(chains), np.array(draws), volatility

    def _augmented(self, method: str, peaks: list[Peak]) -> Sample:
        starts = [(self._natural(point), generator) for point, generator in self._starts(peaks)]
        chains, draws, volatility = self.run_chains(method, starts)
        if self.part.family != "probit":
            return Sample(draws, self._importance_evidence(peaks), volatility=volatility)
        found = chib.ordinates(
            self.part, chains[0].prior, cast(list[ProbitChain], chains), draws, self.threads
        )
        return Sample(draws, Evidence(found.log_evidence, found.error, "Chib"))

    def smooth_volatility(self, values: Floats) -> Floats | None:
        """Return OSV's smoothed volatility, from short chains that start at some of these draws."""
        starts = [(each.choice(values), each) for each in self.generator.spawn(self.options.chains)]
        brief = replace(self.options, iterations=_SMOOTHING_DRAWS, warmup=0, thin=None)
        return replace(self, options=brief).run_chains("gm-stretch", starts)[2]

    def _ibis(self) -> Sample:
        """Textbook IBIS. Each chain is a run of its own, with a particle for each draw."""
        part = self.part
        tuning = Tuning(self.options.iterations, 0.8, math.inf, math.inf)

        def run(generator: np.random.Generator) -> tuple[Floats, float, float]:
            ibis, log_evidence = Ibis(part.likelihood, tuning, generator, part.fitted), 0.0
            for start in range(0, len(part.rows), _IBIS_ROWS):
                rows = part.rows[start : start + _IBIS_ROWS].copy()
                log_evidence += ibis.update(rows, rows[:, None, LEADING:].copy()).log_predictive.sum()
                self.threads.advance(len(rows))
            ibis.cloud.resample(generator)
            points = generator.permutation(ibis.cloud.points)
            copies = np.unique(points, axis=0, return_counts=True)[1]
            return points, log_evidence, effective_count(np.log(copies))

        self.threads.begin("sampling", self.options.chains * len(part.rows))
        points, evidences, worths = zip(
            *self.threads.map(run, self.generator.spawn(self.options.chains)), strict=True
        )
        error = float(np.std(evidences, ddof=1)) / math.sqrt(len(evidences))
        evidence = Evidence(log_mean(np.array(evidences))[0], error, "IBIS")
        return Sample(self._natural(np.array(points)), evidence, sum(worths))
