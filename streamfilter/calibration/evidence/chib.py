"""Chib's marginal likelihood of OP and AOP (Müller and Czado, §4).

    log evidence = log likelihood(θ°) + log prior(θ°) − log posterior(θ°),     θ° the posterior mean

AOP's likelihood comes from the fully adapted particle filter. The posterior is that of the cutpoints times
that of the coefficients given them, each from a run that holds the blocks before it at θ°.

The paper averages each cutpoint's uniform conditional, which is zero in all but a few iterations and needs
a uniform prior. Here both blocks use Chib and Jeliazkov's (2001) form for a Metropolis step with proposal q,

    posterior(θ°) = E[accept(θ → θ°) q(θ°)] / E[accept(θ° → θ)],

in which the cutpoints carry y* with them. Under normal priors the second block is the paper's own.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfilter.calibration.evidence.importance import log_mean
from streamfilter.calibration.parts import Target
from streamfilter.calibration.samplers.natural_prior import NaturalPrior
from streamfilter.calibration.samplers.probit import ProbitChain
from streamfilter.calibration.threads import Threads
from streamfilter.inference.gaussian import Gaussian
from streamfilter.models.probit.apf import ApfLikelihood
from streamfilter.numerics.compile import Floats

_STATE_PARTICLES, _FILTERS = 64, 32
_SETTLING, _BATCHES = 30, 8


class Ordinates(NamedTuple):
    """The three logs at the posterior mean, and the standard error of the evidence."""

    likelihood: float
    prior: float
    posterior: float
    error: float

    @property
    def log_evidence(self) -> float:
        """Chib's identity."""
        return self.likelihood + self.prior - self.posterior


def _likelihood_ordinate(part: Target, centre: Floats, key: int) -> tuple[float, float]:
    likelihood = part.likelihood
    if "phi" in part.space.names:
        likelihood = ApfLikelihood(part.space, likelihood.covariates, _STATE_PARTICLES)
    return log_mean(likelihood.log_likelihood(np.tile(centre, (_FILTERS, 1)), part.rows, key))


def _cutpoint_acceptance(chain: ProbitChain, cuts: Floats, proposal: Gaussian) -> float:
    """Return the log chance that the chain would accept these cutpoints."""
    values = chain.moved(chain.cuts, cuts)
    log_ratio = chain.log_prior_ratio(values)
    if log_ratio == -math.inf:
        return log_ratio
    here, there = proposal.log_density(np.array([chain.values[chain.cuts], cuts]))
    return min(0.0, log_ratio + chain.carried(values)[1] + float(here - there))


def _coefficient_terms(chain: ProbitChain, centre: Floats | None) -> tuple[float, float]:
    """Return the log chance of accepting the centre's coefficients, or drawn ones, and their log density."""
    conditional = chain.regression_conditional()
    gaussian, block = conditional.gaussian, conditional.block
    target = gaussian.sample(chain.generator, 1)[0] if centre is None else centre[block]
    values = chain.moved(block, target)
    log_ratio = chain.log_prior_ratio(values) + conditional.log_correction(chain.values, values)
    return min(0.0, log_ratio), float(gaussian.log_density(target[None])[0])


def _runs(
    part: Target, chain: ProbitChain, centre: Floats, proposal: Gaussian | None, length: int, threads: Threads
) -> Floats:
    """Return (4, length) logs: the numerator and denominator of the cutpoints, then of the coefficients."""
    terms = np.zeros((4, length))
    reduced = ProbitChain(part, chain.prior, centre, chain.generator, "gibbs")
    # A chain that mixes slowly would bias the average, and hide that from its standard error.
    chain.moves = "gm-stretch"
    for _ in range(_SETTLING):
        chain.step()
        reduced.refresh()
    for index in range(length):
        reduced.refresh()
        terms[3, index] = _coefficient_terms(reduced, None)[0]
    for index in range(length):
        reduced.step_within_cutpoints()
        terms[2, index] = sum(_coefficient_terms(reduced, centre))
        if proposal:
            chain.step()
            cuts = centre[chain.cuts]
            terms[0, index] = (
                _cutpoint_acceptance(chain, cuts, proposal) + proposal.log_density(cuts[None])[0]
            )
            terms[1, index] = _cutpoint_acceptance(reduced, proposal.sample(chain.generator, 1)[0], proposal)
        threads.advance()
    return terms


def ordinates(
    part: Target, prior: NaturalPrior, chains: list[ProbitChain], draws: Floats, threads: Threads
) -> Ordinates:
    """Carry on from chains that have converged, whose draws are (chains, iterations, parameters)."""
    values, cuts, length = draws.reshape(-1, draws.shape[2]), chains[0].cuts, max(draws.shape[1] // 3, 40)
    centre, proposal = values.mean(axis=0), None
    if cuts:
        # A cutpoint's conditional is narrower than its marginal.
        proposal = Gaussian.from_precision(
            centre[cuts], 2 * np.linalg.inv(np.atleast_2d(np.cov(values.T[cuts])))
        )
    threads.begin("Chib's evidence", len(chains) * length)
    runs = threads.map(lambda chain: _runs(part, chain, centre, proposal, length, threads), chains)
    batches = [batch for run in runs for batch in np.array_split(run, _BATCHES // 2, axis=1)]
    batch_means = np.array([np.logaddexp.reduce(each, axis=1) - math.log(each.shape[1]) for each in batches])
    means, errors = np.array([log_mean(column) for column in batch_means.T]).T
    likelihood, error = _likelihood_ordinate(part, centre, int(chains[0].generator.integers(2**31)))
    posterior = float(means[0] - means[1] + means[2] - means[3])
    return Ordinates(likelihood, prior.normalised(centre), posterior, math.hypot(error, *errors))
