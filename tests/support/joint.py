"""A joint-distribution test after Geweke (2004), and the small models that it runs on.

Parameters, latent variables and data are drawn from the model by the plain NumPy here. That state is an exact
draw from the posterior given those data, so a right sampler leaves the mean of any statistic unchanged.
The replicates are independent, which makes each z-score standard normal with no autocorrelation to estimate.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from streamfilter.calibration.parts import Target
from streamfilter.calibration.samplers.latent import LatentChain
from streamfilter.calibration.samplers.natural_prior import NaturalPrior
from streamfilter.calibration.samplers.osv import OsvChain
from streamfilter.calibration.samplers.probit import ProbitChain
from streamfilter.config.checking import convert
from streamfilter.inference.likelihood import LEADING, RESPONSE, RESTART, TRIALS
from streamfilter.models.registry import settings_type

# Of some 35 standard normal scores, the largest passes this once in a thousand tests.
LIMIT = 4.15


def settings(kind, **table):
    return convert({"kind": kind, **table}, settings_type(kind), kind)


def blank_rows(sessions, covariates, trials=1):
    """Sessions of these lengths, each after its opening row. The covariates are not centred."""
    opens = np.concatenate([[1, *[0] * length] for length in sessions])
    rows = np.zeros((len(opens), LEADING + covariates), dtype=np.float32)
    rows[:, RESTART], rows[:, TRIALS] = opens, trials * (1 - opens)
    rows[:, LEADING:] = np.random.default_rng(0).normal(0.5, 1, (len(opens), covariates))
    return rows


def probit_part(kind, sessions=(4, 2), bins=(1, 2, 3), **table):
    model = settings(kind, covariates=["log_duration[0]"], filter="quadrature", prior_sd=0.8, **table)
    return Target("probit", "", model.likelihood(bins), blank_rows(sessions, 1))


def osv_part(kind, sessions=(3, 2), **table):
    model = settings(kind, volatility_covariates=["log_duration[0]"], prior_sd=0.8, **table)
    return Target("osv", "", model.likelihood((1, 2)), blank_rows(sessions, 2))


def factor_part(dynamics, sessions=(4, 2), trials=3, **table):
    activity = {"dynamics": dynamics, "covariates": ["log_duration[1]"], **table}
    plan = settings("binomial", bar_size=trials, prior_sd=0.8, activity=activity).plans((1,))[0]
    family = "logit" if dynamics in ("none", "glarma") else "latent"
    rows = blank_rows(sessions, 1, trials)
    return Target(family, "", plan.likelihood(), rows, random_walk=dynamics == "random_walk")


def with_responses(part, responses):
    rows = part.rows.copy()
    rows[rows[:, TRIALS] > 0, RESPONSE] = responses
    return replace(part, rows=rows)


def named(part, values):
    return dict(zip(part.space.names, values.tolist(), strict=True))


def categories(truth, latent):
    cuts = [0, *(value for name, value in truth.items() if name.startswith("cut"))]
    return np.searchsorted(cuts, latent, side="right")


def precisions(truth, count, generator):
    return generator.gamma(truth["nu"] / 2, 2 / truth["nu"], count) if "nu" in truth else np.ones(count)


def draw_probit(part, values, generator):
    truth, latent = named(part, values), generator.normal(size=len(part.rows))
    for t in np.flatnonzero(part.rows[:, TRIALS]):
        latent[t] += values[0] + values[1] * part.rows[t, LEADING] + truth.get("phi", 0) * latent[t - 1]
    return with_responses(part, categories(truth, latent[part.rows[:, TRIALS] > 0])), latent


def autoregression(shocks, starts, persistence):
    path = shocks.copy()
    for t in np.flatnonzero(~starts):
        path[t] += persistence * path[t - 1]
    return path


def draw_osv(part, values, generator):
    truth, (design, _, _, starts) = named(part, values), part.observations
    path = autoregression(generator.normal(0, truth["sigma"], len(starts)), starts, truth["phi"])
    weights = precisions(truth, len(starts), generator)
    sds = np.exp((-0.6 + values[2] * design[:, 2] + path) / 2) / np.sqrt(weights)
    latent = generator.normal(design[:, :2] @ values[:2], sds)
    return with_responses(part, categories(truth, latent)), latent, path, weights


def draw_latent(part, values, generator):
    truth, (design, _, trials, starts) = named(part, values), part.observations
    weights = precisions(truth, len(starts), generator)
    shocks = generator.normal(0, truth["sigma"] / np.sqrt(weights))
    shocks[starts] /= np.sqrt(1 - truth.get("phi", 0) ** 2)
    path = autoregression(shocks, starts, truth.get("phi", float(part.random_walk)))
    successes = generator.binomial(trials.astype(int), expit(design @ values[:2] + path))
    return with_responses(part, successes), path, weights


def draw_glarma(part, values, generator):
    truth, (design, _, trials, starts) = named(part, values), part.observations
    successes, carried = [], 0.0
    for offset, count, start in zip(design @ values[:2], trials.astype(int), starts, strict=True):
        carried *= not start
        chance = expit(np.clip(offset + carried, -30, 30))
        successes.append(generator.binomial(count, chance))
        residual = (successes[-1] - count * chance) / np.sqrt(count * chance * (1 - chance))
        carried = truth.get("phi", 0) * carried + truth.get("delta", 0) * residual
    return with_responses(part, successes)


def exact_chain(part, prior, values, generator, variant):
    """Return new data, and a chain whose latent variables are those behind them."""
    if part.family == "probit":
        data, latent = draw_probit(part, values, generator)
        chain = ProbitChain(data, prior, values, generator, variant)
        chain.latent = latent
    elif part.family == "osv":
        data, latent, path, weights = draw_osv(part, values, generator)
        chain = OsvChain(data, prior, values, generator, variant)
        chain.latent = latent
        chain.place(path, weights)
    else:
        data, path, weights = draw_latent(part, values, generator)
        chain = LatentChain(data, prior, values, generator, variant)
        chain.path, chain.precisions = path, weights
    return data, chain


def latent_statistics(data, chain):
    """Sums, squares and lagged products of the latent variables and of the shocks that they imply."""
    truth, (design, successes, trials, starts) = named(data, chain.values), data.observations
    series = [getattr(chain, name) for name in ("latent", "path", "precisions") if hasattr(chain, name)]
    if data.family == "latent":
        series.append(successes - trials * expit(design @ chain.values[:2] + chain.path))
    else:
        series.append(chain.errors(chain.values, chain.latent))
    if data.family != "probit":
        carried = truth.get("phi", float(data.random_walk)) * np.append(0, chain.path[:-1]) * ~starts
        series.append((chain.path - carried) / truth["sigma"])
    tamed = np.arcsinh(series)
    return np.concatenate(
        [tamed.sum(1), (tamed**2).sum(1), tamed[:, 0] ** 2, (tamed[:, 1:] * tamed[:, :-1]).sum(1)]
    )


def parameter_statistics(part, values):
    with np.errstate(all="ignore"):
        points = part.space.unconstrained(np.array(values))
    tamed = np.arcsinh((points - part.space.prior_mean) / part.space.prior_sd)
    return np.hstack([tamed, tamed**2, tamed[:, 1:] * tamed[:, :-1]])


def worst_score(before, after):
    changes = after - before
    if not np.isfinite(changes).all():
        return np.inf
    changes = changes[:, changes.any(axis=0)]
    return float(np.abs(changes.mean(axis=0) / changes.std(axis=0) * np.sqrt(len(changes))).max())


def prior_draws(part, generator, count):
    return part.space.natural((part.fitted or part.space).sample(generator, count))


def chain_score(part, variant, replicates=800, steps=4, move="step"):
    """Return the largest z-score. A sampler that leaves any parameter still gets NaN, which fails."""
    generator, prior = np.random.default_rng(1), NaturalPrior(part)
    truths, ends, before, after = prior_draws(part, generator, replicates), [], [], []
    for values in truths:
        data, chain = exact_chain(part, prior, values.copy(), generator, variant)
        before.append(latent_statistics(data, chain))
        for _ in range(steps):
            getattr(chain, move)()
        ends.append(chain.values)
        after.append(latent_statistics(data, chain))
    if move == "step" and ((truths != ends).mean(axis=0) < 0.3).any():
        return np.nan
    return worst_score(
        np.hstack([parameter_statistics(part, truths), before]),
        np.hstack([parameter_statistics(part, ends), after]),
    )


def marginal_score(part, move, replicates):
    """The same for a sampler of the parameters alone: `move(data, point, generator)` returns a point."""
    generator = np.random.default_rng(1)
    truths, ends, heights = prior_draws(part, generator, replicates), [], []
    for values, point in zip(truths, part.space.unconstrained(truths), strict=True):
        data = draw_glarma(part, values, generator)
        ends.append(move(data, point, generator))
        heights.append(data.log_likelihood(np.array([point, ends[-1]])))
    before, after = (
        parameter_statistics(part, each) for each in (truths, part.space.natural(np.array(ends)))
    )
    heights = np.array(heights)
    return worst_score(np.column_stack([before, heights[:, 0]]), np.column_stack([after, heights[:, 1]]))
