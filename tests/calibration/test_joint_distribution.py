"""Every sampler keeps the joint distribution, and the same test catches a wrong step in each."""

import math
from dataclasses import replace

import numpy as np
import pytest

from streamfilter.calibration.evidence.importance import Proposal
from streamfilter.calibration.methods import Job
from streamfilter.calibration.options import FitOptions
from streamfilter.calibration.samplers import metropolis
from streamfilter.calibration.samplers.chain import Chain, Conditional
from streamfilter.calibration.samplers.latent import LatentChain, Recipe
from streamfilter.calibration.samplers.ordinal import OrdinalChain
from streamfilter.calibration.samplers.osv import OsvChain
from streamfilter.calibration.samplers.probit import ProbitChain
from streamfilter.calibration.threads import Threads
from streamfilter.inference.gaussian import Gaussian
from tests.support.joint import LIMIT, chain_score, factor_part, marginal_score, osv_part, probit_part

pytestmark = pytest.mark.long

CEILING = 3.0
PAPER = {"cuts": {"uniform": [0, CEILING]}}
UNCONJUGATE = {"intercept": {"uniform": [-0.5, 1.5]}, "phi": {"gamma": [2, 6]}}
PERSISTENT = {"phi": {"beta": [12, 1.5]}}
HEAVY = {"nu": {"uniform": [2, 8]}}


def with_fitted_prior(part):
    size = len(part.space)
    return replace(part, fitted=Gaussian.from_precision(np.full(size, 0.2), 3 * np.eye(size) + 2))


def student(dynamics):
    return factor_part(dynamics, innovations="student", priors=HEAVY)


SAMPLERS = {
    "op gibbs": (probit_part("op"), "gibbs"),
    "aop gibbs": (probit_part("aop", priors={"phi": {"normal": [0.8, 0.3]}}), "gibbs"),
    "aop gm-mgmc": (probit_part("aop", priors=PAPER), "gm-mgmc"),
    "aop gm-stretch": (probit_part("aop", priors=UNCONJUGATE), "gm-stretch"),
    "aop from a fit": (with_fitted_prior(probit_part("aop")), "gm-stretch"),
    "osv gm-mgmc": (osv_part("osv"), "gm-mgmc"),
    "osvt gm-stretch": (osv_part("osvt", priors=HEAVY), "gm-stretch"),
    "centred": (factor_part("ar1"), Recipe("centred", "single-site", 3)),
    "non-centred": (factor_part("ar1", priors=PERSISTENT), Recipe("non-centred", "agrad-z", 3)),
    "gis-c": (student("ar1"), Recipe("gis-c", "agrad-z", 2)),
    "gis-nc": (student("random_walk"), Recipe("gis-nc", "single-site", 2)),
    "white noise": (factor_part("white_noise", trials=1), Recipe()),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_sampler_does_not_drift_from_the_joint_distribution(name):
    assert chain_score(*SAMPLERS[name]) < LIMIT


def shape_without_the_parameters(right):
    return lambda chain: len(chain.latent) / 2


def printed_first_variance(right):
    def wrong(chain, values, noise):
        model = right(chain, values, noise)
        return model._replace(
            innovation=np.where(model.carry == 0, np.sqrt(model.innovation), model.innovation)
        )

    return wrong


def printed_diagonal(right):
    return lambda chain, carry, variances: (1 + np.append(carry[1:], 0)) ** 2 / variances


def blind_to_the_next_trade(right):
    def wrong(chain):
        chain._is_followed[:] = 0
        right(chain)

    return wrong


def without_jacobian(right):
    def wrong(chain, values):
        latent, _ = right(chain, values)
        before, after = chain.errors(chain.values, chain.latent), chain.errors(values, latent)
        return latent, (before @ before - after @ after) / 2

    return wrong


def prior_counted_twice(right):
    return lambda conditional, old, new: 0.0


def tails_blind_to_the_errors(right):
    return lambda chain, errors: right(chain, 0 * errors)


def path_not_stationary(right):
    return lambda chain, values: (right(chain, values)[0], values[chain._sigma] ** 2 / chain.precisions)


def path_left_behind(right):
    def wrong(chain):
        path = chain.path
        right(chain)
        chain.path = path

    return wrong


WRONG_STEPS = [
    ("op gibbs", Conditional, "log_correction", prior_counted_twice),
    ("aop gibbs", ProbitChain, "refresh", blind_to_the_next_trade),
    ("aop gm-mgmc", OrdinalChain, "scale_shape", shape_without_the_parameters),
    ("aop gm-stretch", OrdinalChain, "carried", without_jacobian),
    ("osv gm-mgmc", OsvChain, "state_space", printed_first_variance),
    ("osvt gm-stretch", Chain, "_draw_tails", tails_blind_to_the_errors),
    ("centred", LatentChain, "path_precisions", printed_diagonal),
    ("non-centred", LatentChain, "autoregression", path_not_stationary),
    ("gis-c", LatentChain, "_update_centred", path_left_behind),
    ("gis-nc", LatentChain, "_update_non_centred", path_left_behind),
]


@pytest.mark.parametrize(
    ("name", "owner", "step", "spoil"),
    WRONG_STEPS,
    ids=[f"{each[0]}, {each[3].__name__}" for each in WRONG_STEPS],
)
def test_the_joint_test_is_not_blind_to_a_wrong_step(name, owner, step, spoil, monkeypatch):
    monkeypatch.setattr(owner, step, spoil(getattr(owner, step)))
    assert chain_score(*SAMPLERS[name]) > LIMIT


@pytest.mark.parametrize("name", ["aop gm-mgmc", "osv gm-mgmc", "osvt gm-stretch"])
def test_the_shape_of_the_grouped_move_is_a_half_less_than_printed(name, monkeypatch):
    """The other steps undo most of so small an error, so this one is taken alone."""
    right, alone = OrdinalChain.scale_shape, {"replicates": 2500, "steps": 5, "move": "rescale"}
    assert chain_score(*SAMPLERS[name], **alone) < LIMIT
    monkeypatch.setattr(OrdinalChain, "scale_shape", lambda chain: right(chain) + 0.5)
    assert chain_score(*SAMPLERS[name], **alone) > LIMIT


def test_the_grouped_move_must_not_carry_a_cutpoint_past_its_ceiling(monkeypatch):
    def watched(chain):
        errors = chain.errors(chain.values, chain.latent)
        factor = math.sqrt(chain.generator.gamma(chain.scale_shape(), 2 / (errors @ errors)))
        untruncated.append(factor * chain.values[-1])
        right(chain)
        assert chain.values[-1] < CEILING

    right, untruncated = OrdinalChain.rescale, []
    monkeypatch.setattr(OrdinalChain, "rescale", watched)
    chain_score(*SAMPLERS["aop gm-mgmc"], replicates=100)
    assert max(untruncated) > CEILING


GLARMA = factor_part("glarma", sessions=(8, 4))


def adaptive_metropolis(data, point, generator):
    sampler = metropolis.AdaptiveMetropolis(data.log_posterior, point, 0.5 * np.eye(len(point)), generator)
    sampler.advance(8)
    return sampler.point


def test_adaptive_metropolis_keeps_the_posterior_and_a_lopsided_step_does_not(monkeypatch):
    assert marginal_score(GLARMA, adaptive_metropolis, 500) < LIMIT
    right = metropolis.AdaptiveMetropolis.steps
    monkeypatch.setattr(metropolis.AdaptiveMetropolis, "steps", lambda *given: right(*given) + 0.2)
    assert marginal_score(GLARMA, adaptive_metropolis, 500) > LIMIT


@pytest.mark.parametrize("as_printed", [False, True])
def test_an_independent_proposal_needs_its_own_density_in_the_ratio(as_printed):
    space = GLARMA.space
    components = [Gaussian(space.prior_mean + shift, np.diag(1 / space.prior_sd)) for shift in (-0.3, 0.5)]
    proposal = Proposal(components, np.array([0.7, 0.3]))

    def move(data, point, generator):
        points = np.vstack([point, proposal.sample(generator, 15)])
        log_weights = data.log_posterior(points) - (0 if as_printed else proposal.log_density(points))
        return points[metropolis.independence_chain(log_weights, generator)[-1]]

    assert (marginal_score(GLARMA, move, 500) > LIMIT) == as_printed


@pytest.mark.parametrize("as_printed", [False, True])
def test_textbook_ibis_is_calibrated_and_algorithm_4_as_printed_is_not(as_printed, monkeypatch):
    if as_printed:
        monkeypatch.setattr(Gaussian, "log_student_density", lambda _, points, freedom: np.zeros(len(points)))

    def move(data, _, generator):
        job = Job(data, FitOptions(chains=2, iterations=128), generator, Threads(1))
        return data.space.unconstrained(job.sample("ibis").values[0, :1])[0]

    assert (marginal_score(factor_part("glarma", sessions=(4, 2)), move, 300) > LIMIT) == as_printed
