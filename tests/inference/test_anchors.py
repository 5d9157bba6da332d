"""Anchors on a logistic regression that drifts far, against the documented posterior on a fine grid."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import special

from streamfilter.inference.anchors import Anchor
from streamfilter.inference.archive import Capacity
from streamfilter.inference.gaussian import Gaussian
from streamfilter.inference.ibis import Ibis
from streamfilter.inference.priors import Parameter, Prior, Space
from streamfilter.inference.quadratic import climb, expand, log_density_of
from streamfilter.inference.tuning import Tuning
from streamfilter.models.factors.logit import LogitLikelihood
from tests.support.pinned import model_settings, rows_of
from tests.support.static_runs import CARRIED

LEVELS = np.array([-1.0, 0.0, 0.5, 2.0])
COUNT = 24_000
_generator = np.random.default_rng(0)
LEVEL = _generator.integers(4, size=COUNT)
ANSWER = _generator.random(COUNT) < special.expit(np.linspace(-3.5, 1.0, COUNT) + 0.8 * LEVELS[LEVEL])
ROWS = np.column_stack([np.ones(COUNT), ANSWER, np.zeros(COUNT), LEVELS[LEVEL]]).astype(np.float32)


def sampler(seed, derivatives, memory, history_bytes=math.inf):
    likelihood = LogitLikelihood(Space([Parameter(name, Prior(normal=(0.0, 2.5))) for name in "ab"]), 1)
    likelihood.has_derivatives = derivatives
    return Ibis(likelihood, Tuning(128, 0.5, 1024, memory, history_bytes), np.random.default_rng(seed))


def feed(ibis, rows):
    return ibis.update(rows.copy(), rows[:, None, 3:].copy()).log_predictive.sum()


@cache
def on_grid(memory):
    """Return the sum of the log predictive probabilities, and the last means and sds."""
    steps = np.linspace(-5, 2, 351), np.linspace(-0.5, 2, 126)
    points = np.stack(np.meshgrid(*steps), axis=-1).reshape(-1, 2)
    log_prior = -np.square(points).sum(axis=1) / (2 * 2.5**2) - math.log(2 * math.pi * 2.5**2 / 0.02**2)
    logits = points[:, 0] + points[:, 1] * LEVELS[:, None]
    by_kind = np.vstack([special.log_expit(-logits), special.log_expit(logits)])
    first, later = (int(min(1024, max(memory / share, 128))) for share in (12, 48))
    ends, counts, score, log_mass = [*range(first, COUNT, later), COUNT], np.zeros(8), 0.0, 0.0
    for start, end in zip([0, *ends], ends, strict=False):
        counts += np.bincount((LEVEL + 4 * ANSWER)[start:end], minlength=8)
        heights = log_prior + counts @ by_kind
        score += special.logsumexp(heights) - log_mass
        counts *= math.exp(-(end - start) / memory)
        log_mass = special.logsumexp(log_prior + counts @ by_kind)
    weights = special.softmax(heights)
    means = weights @ points
    return score, means, np.sqrt(weights @ np.square(points - means))


@pytest.mark.parametrize("derivatives", [True, False], ids=["scoring", "differences"])
@pytest.mark.parametrize("memory", [math.inf, 12_000])
def test_the_evidence_is_within_its_stated_error_however_far_the_posterior_travels(derivatives, memory):
    score, means, sds = on_grid(memory)
    runs = [sampler(seed, derivatives, memory) for seed in range(6)]
    errors = np.array([feed(ibis, ROWS) - score for ibis in runs])
    stated = math.sqrt(np.mean([ibis.evidence_variance for ibis in runs]))
    assert stated < 1.5
    assert 1 / 3 < math.sqrt(np.mean(errors**2)) / stated < 3
    for ibis in runs:
        assert (np.abs(ibis.moments()[0] - means) < 0.5 * sds).all()
        assert ibis.drift < 1
        assert ibis.approximate == math.isfinite(memory)


def test_an_infinite_memory_says_when_it_runs_out_of_room():
    noise = np.random.default_rng(1).normal(0, 1e-2, (3 * COUNT, 4)) * [0, 0, 0, 1]  # which will not compress
    rows, room = (np.tile(ROWS, (3, 1)) + noise).astype(np.float32), 80_000
    ibis, roomy = sampler(1, True, math.inf, history_bytes=room), sampler(1, True, math.inf)
    feed(ibis, rows[:COUNT])
    assert not ibis.approximate
    feed(ibis, rows[COUNT:])
    feed(roomy, rows)
    assert (ibis.approximate, roomy.approximate) == (True, False)
    assert ibis.anchor.archive.packed.nbytes <= room < roomy.anchor.archive.packed.nbytes
    means, sds = roomy.moments()
    assert (np.abs(ibis.moments()[0] - means) < 0.5 * sds).all()


def test_a_remainder_without_a_peak_is_survived_and_shows_as_drift():
    ibis, sound = sampler(1, False, 3000), sampler(1, False, 3000)
    for each in (ibis, sound):
        feed(each, ROWS[:8000])
    ibis.anchor.archive.remainders[0] -= 5 * log_density_of(ibis.fit)
    for each in (ibis, sound):
        feed(each, ROWS[8000:9000])
    assert sound.drift < 1 < ibis.drift
    assert ibis.evidence_variance > 100 * sound.evidence_variance
    assert (np.abs(ibis.moments()[0] - sound.moments()[0]) < sound.moments()[1]).all()


def test_newtons_method_gives_laplaces_approximation_of_a_gamma_function():
    shapes = np.array([30.0, 400.0])

    def log_density(points):
        return (shapes * points - np.exp(points)).sum(axis=1)

    peak = climb(lambda around: expand(log_density, around), Gaussian(np.array([1.0, 8.0]), np.eye(2)), 0.01)
    assert peak.trusted
    assert peak.gaussian.mean == pytest.approx(np.log(shapes), abs=0.002)
    assert peak.gaussian.sds == pytest.approx(shapes**-0.5, rel=0.01)
    assert peak.log_mass == pytest.approx(special.gammaln(shapes).sum(), abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_cutpoint_that_has_stepped_far_is_expanded_again_whatever_the_reach(seed):
    """A rare category that becomes common changes the curvature, which no earlier expansion foretold."""
    generator, cuts = np.random.default_rng(seed), np.repeat([3.0, 2.2], [3000, 1000])
    latent = generator.normal(size=len(cuts))
    rows = rows_of(1, (latent > 0).astype(int) + (latent > cuts), np.zeros(len(cuts)))
    likelihood = model_settings(kind="op", covariates=[CARRIED[0]]).likelihood((1, 2))
    anchor, start = Anchor(likelihood, Capacity(math.inf, math.inf), None), likelihood.space.rough_prior
    anchor.absorb(rows[:3000], 0, start, generator)
    anchor.reach, before = math.inf, anchor.centre
    moved = anchor.laplace(rows[3000:], 0, anchor.gaussian, 0.01).gaussian
    drift = anchor.drift(moved)
    anchor.absorb(rows[3000:], 0, moved, generator)
    assert anchor.centre is not before
    shift = np.abs((moved.mean - anchor.gaussian.mean) / anchor.gaussian.sds).max()
    assert 1 / 3 < drift / shift < 3


def test_nothing_drifts_before_there_is_an_anchor():
    likelihood = model_settings(kind="op", covariates=[CARRIED[0]]).likelihood((1, 2))
    anchor, prior = Anchor(likelihood, Capacity(math.inf, math.inf), None), likelihood.space.rough_prior
    far = Gaussian(prior.mean + 2, 10 * prior.root)
    assert anchor.drift(far) == anchor.evidence_variance(far) == 0
