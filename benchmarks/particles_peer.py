"""The yardstick: `particles` 0.4 with hand-vectorised likelihoods.

It needs NumPy 1, so it runs in an environment of its own: `python particles_peer.py TASK DATA.npz`.
It prints its CPU seconds and results as JSON.
"""

import json
import sys
import time
from typing import Any

import numpy as np
import particles
from particles import distributions, smc_samplers
from scipy.special import ndtr, ndtri

Array = np.ndarray


class Logistic(smc_samplers.StaticModel):
    """Each row of the data is the covariates times ±1 for the response."""

    def logpyt(self, theta: Array, t: int) -> Array:
        return -np.log1p(np.exp(-(theta["beta"] @ self.data[t])))

    def loglik(self, theta: Array, t: int | None = None) -> Array:
        rows, beta = self.data[: None if t is None else t + 1], np.ascontiguousarray(theta["beta"].T)
        # Blocks that stay in the cache.
        blocks = (rows[start : start + 64] for start in range(0, len(rows), 64))
        return -sum(np.log1p(np.exp(-(block @ beta))).sum(axis=0) for block in blocks)


def ibis(data: Any, rows: int | None = None) -> dict[str, Any]:
    """Standard IBIS with 1,000 particles. The package's default is nine Metropolis steps to a move."""
    prior = distributions.StructDist({"beta": distributions.MvNormal(scale=2.5, cov=np.eye(3))})
    model = Logistic(data=data["rows"][:rows], prior=prior)
    run = particles.SMC(
        fk=smc_samplers.IBIS(model, wastefree=False, len_chain=int(data["steps"]) + 1), N=1000
    )
    started = time.process_time()
    run.run()
    seconds = time.process_time() - started
    return {"seconds": seconds, "means": np.average(run.X.theta["beta"], 0, run.W).tolist()}


class AdaptedAop(particles.FeynmanKac):
    """The fully adapted filter: weigh y*_t by the chance of the next interval, then draw within it."""

    def __init__(self, data: Any, rows: int | None) -> None:
        self.lower, self.upper, self.mean = (data[name][:rows] for name in ("lower", "upper", "mean"))
        self.phi, self.T = float(data["phi"]), len(self.mean)

    def _bounds(self, t: int, previous: Array) -> tuple[Array, Array, Array]:
        centre = self.mean[t] + self.phi * previous
        return centre, ndtr(self.lower[t] - centre), ndtr(self.upper[t] - centre)

    def M0(self, count: int) -> Array:  # noqa: N802
        return np.random.standard_normal(count)

    def M(self, t: int, previous: Array) -> Array:  # noqa: N802
        centre, below, above = self._bounds(t - 1, previous)
        return centre + ndtri(below + np.random.random(len(previous)) * (above - below))

    def logG(self, t: int, previous: Array, state: Array) -> Array:  # noqa: N802
        _, below, above = self._bounds(t, state)
        return np.log(above - below)


def apf(data: Any, rows: int | None = None) -> dict[str, Any]:
    """Repeated runs at each number of particles, with systematic resampling at every step."""
    results = {}
    for count in data["counts"].tolist():
        started, estimates = time.process_time(), []
        for _ in range(int(data["runs"])):
            run = particles.SMC(fk=AdaptedAop(data, rows), N=count, ESSrmin=1.0, collect="off")
            run.run()
            estimates.append(run.logLt)
        seconds = (time.process_time() - started) / len(estimates)
        results[count] = {"seconds": seconds, "mean": np.mean(estimates), "sd": np.std(estimates, ddof=1)}
    return results


if __name__ == "__main__":
    np.random.seed(1)
    task, inputs = {"ibis": ibis, "apf": apf}[sys.argv[1]], dict(np.load(sys.argv[2]))
    task(inputs, 50)  # it compiles its resampler at first use
    print(json.dumps(task(inputs)))
