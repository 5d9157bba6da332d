"""NumPyro's NUTS on AOP or OSV, for `benchmarks.samplers`. It runs in an environment of its own.

    python nuts_peer.py PROBLEM.json DRAWS.npz

Each model is written in a form that suits NUTS. AOP's y* are placed within their intervals by a smooth
map. OSV's y* are integrated out, and its log volatility is non-centred. The parameters get a dense mass
matrix, and the chain starts at their posterior mean. Only the draws after the warm-up are timed.
"""

from __future__ import annotations

import json
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import ndtr
from numpyro import distributions
from numpyro.infer import MCMC, NUTS, init_to_value

MU = -0.6
FAR = 1e3  # an infinite cutpoint
Problem = dict[str, Any]


def draw_parameters(problem: Problem) -> tuple[jax.Array, jax.Array]:
    """Return the parameters other than the cutpoints, and all the cutpoints. Beta is on (−1, 1)."""
    values = []
    for name, (family, first, second) in problem["priors"].items():
        kind = {
            "normal": distributions.Normal,
            "lognormal": distributions.LogNormal,
            "beta": distributions.Beta,
        }
        value = numpyro.sample(name, kind[family](first, second))
        values.append(2 * value - 1 if family == "beta" else value)
    first_gap = sum(not name.startswith("cut") for name in problem["priors"])
    others, cuts = jnp.stack(values[:first_gap]), jnp.cumsum(jnp.stack(values[first_gap:]))
    numpyro.deterministic("values", jnp.concatenate([others, cuts]))
    return others, jnp.concatenate([jnp.array([-FAR, 0.0]), cuts, jnp.array([FAR])])


def aop(problem: Problem) -> None:
    design, categories = np.array(problem["design"]), np.array(problem["categories"])
    values, cuts = draw_parameters(problem)
    free = numpyro.sample(
        "free", distributions.ImproperUniform(distributions.constraints.real, (), categories.shape)
    )
    lowest, highest = categories == 0, categories == len(cuts) - 2
    lower, upper = cuts[categories], cuts[categories + 1]
    share, overshoot = jax.nn.sigmoid(free), jax.nn.softplus(free)
    latent = jnp.where(lowest, -overshoot, lower + jnp.where(highest, overshoot, (upper - lower) * share))
    slopes = share * jnp.where(lowest | highest, 1.0, (upper - lower) * (1 - share))
    lagged = jnp.concatenate([jnp.atleast_1d(numpyro.sample("start", distributions.Normal())), latent[:-1]])
    errors = latent - design @ values[:-1] - values[-1] * lagged
    numpyro.factor("trades", jnp.log(slopes).sum() - errors @ errors / 2)


def osv(problem: Problem) -> None:
    design, categories = np.array(problem["design"]), np.array(problem["categories"])
    values, cuts = draw_parameters(problem)
    in_mean, (phi, sigma) = sum(name.startswith("mean.") for name in problem["priors"]), values[-2:]
    shocks = numpyro.sample("shocks", distributions.Normal().expand(categories.shape))
    _, path = jax.lax.scan(lambda last, shock: (phi * last + shock,) * 2, 0.0, sigma * shocks)
    means = design[:, :in_mean] @ values[:in_mean]
    scales = jnp.exp(-(MU + design[:, in_mean:] @ values[in_mean:-2] + path) / 2)
    lower, upper = (cuts[categories] - means) * scales, (cuts[categories + 1] - means) * scales
    side = jnp.where(lower + upper > 0, -1.0, 1.0)  # the lower tail keeps its digits
    numpyro.factor("trades", jnp.log(side * (ndtr(side * upper) - ndtr(side * lower)) + 1e-300).sum())


def main() -> None:
    numpyro.enable_x64()
    problem = json.loads(Path(sys.argv[1]).read_text())
    model, count = {"aop": aop, "osv": osv}[problem["kind"]], len(problem["categories"])
    start = problem["start"] | {"free": np.zeros(count), "shocks": np.zeros(count), "start": 0.0}
    kernel = NUTS(
        lambda: model(problem),
        dense_mass=[tuple(problem["priors"])],
        init_strategy=init_to_value(values=start),
    )
    mcmc = MCMC(kernel, num_warmup=problem["warmup"], num_samples=problem["draws"] // 2, progress_bar=False)
    mcmc.warmup(jax.random.PRNGKey(1))
    halves, seconds = [], []
    for _ in range(2):
        started = time.process_time()
        mcmc.run(mcmc.post_warmup_state.rng_key)
        halves.append(np.array(mcmc.get_samples()["values"]))
        seconds.append(time.process_time() - started)
        mcmc.post_warmup_state = mcmc.last_state
    # The first half pays for compiling, so the faster half stands for both.
    np.savez(
        sys.argv[2], values=np.concatenate(halves), seconds=2 * min(seconds), version=numpyro.__version__
    )


if __name__ == "__main__":
    main()
