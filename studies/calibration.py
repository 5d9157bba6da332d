"""The papers' studies of their batch samplers, run through those of `replay fit`."""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit

from streamfilter import load_settings
from streamfilter.calibration.methods import Job
from streamfilter.calibration.mle import maximum_likelihood
from streamfilter.calibration.options import FitOptions
from streamfilter.calibration.parts import Target, split
from streamfilter.calibration.results import arviz
from streamfilter.calibration.samplers.chain import Chain
from streamfilter.calibration.samplers.natural_prior import NaturalPrior
from streamfilter.calibration.samplers.osv import OsvChain
from streamfilter.calibration.samplers.probit import ProbitChain
from streamfilter.calibration.threads import Threads
from streamfilter.engine.symbol import make_tape
from streamfilter.numerics.compile import Floats, single_threaded
from streamfilter.ticks import TickBatch
from tests.support.experiments import glarma, osv
from tests.support.static_runs import CARRIED, static_settings, ticks_of
from tests.support.tables import print_section

MOVES = ("gibbs", "gm-mgmc", "gm-stretch")
AOP_TRUTH = (2.9, -0.6, 9.0, 0.5, 1.2, 2.2, 3.1, 4.1, 5.3)
# AOP's table 2 in our order of parameters, and the log prior ordinate of its table 4.
ORDINATES = {
    "aop": ((-0.5567, 0.2350, 0.0368, 0.1362, 1.1231, 1.9593), -10.0014),
    "op": ((-0.5179, 0.2278, 0.0368, 1.1172, 1.9381), -10.1388),
}
# The thesis's table 3.1: MLE and its standard errors, then AM's means and sds.
TABLE_3_1 = (
    ((0.641, 0.497, -1.690), (0.011, 0.008, 0.018), (0.641, 0.494, -1.689), (0.012, 0.008, 0.018)),
    (
        (-0.797, 0.087, 1.023, -2.052, 1.991, -1.994),
        (0.027, 0.008, 0.025, 0.043, 0.019, 0.018),
        (-0.790, 0.088, 1.024, -2.052, 1.991, -1.995),
        (0.033, 0.009, 0.024, 0.043, 0.019, 0.018),
    ),
)
# Its table 4.1 at φ = 0.95 with three blocks: ESS of φ a second, for each of these precisions τ.
PRECISIONS = (0.5, 50.0)
TABLE_4_1 = {
    ("centred", "single-site"): (0.91, 0.05),
    ("non-centred", "single-site"): (0.43, 0.04),
    ("gis-c", "single-site"): (0.97, 0.04),
    ("gis-nc", "single-site"): (0.90, 0.04),
    ("centred", "agrad-z"): (0.22, 0.33),
    ("non-centred", "agrad-z"): (0.09, 0.56),
    ("gis-c", "agrad-z"): (0.22, 0.60),
    ("gis-nc", "agrad-z"): (0.22, 0.45),
}


def first_part(kind: str, model: Mapping[str, Any], ticks: Mapping[str, Any], bins: Iterable[int]) -> Target:
    """Return the part of a model that the study is about."""
    settings, batch = static_settings({kind: model}, bins=list(bins)), TickBatch.from_columns(ticks)
    runs = make_tape(settings).read(batch.marks, batch.values).runs
    return next(split(settings.models[kind], settings.bins, runs))


def job(part: Target, **options: Any) -> Job:
    return Job(part, FitOptions(**options), np.random.default_rng(1), Threads(1))


def cells(means: Iterable[float], sds: Iterable[float]) -> list[str]:
    return [f"{mean:.3f} ({sd:.3f})" for mean, sd in zip(means, sds, strict=True)]


def summary(draws: Floats) -> list[str]:
    return cells(draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)))


def least_ess(draws: Floats) -> float:
    return min(float(arviz.ess(each)) for each in np.moveaxis(draws, 2, 0))


def follow(chain: Chain, iterations: int, tuned: int) -> Floats:
    """Return every iteration from the chain's very start, of which the first few tune it."""
    path = np.empty((iterations, len(chain.values)))
    for index in range(iterations):
        chain.tuning = index < tuned
        chain.step()
        path[index] = chain.values
    return path


def probit_part(kind: str, truth: Iterable[float], regressors: Floats, ceiling: float) -> Target:
    """Draw AOP's equations (2.1) and (2.2), for a model of this kind with the paper's priors."""
    generator, (intercept, first, second, phi, *cuts) = np.random.default_rng(1), truth
    shocks = intercept + [first, second] @ regressors + generator.normal(size=regressors.shape[1])
    sizes = np.searchsorted([0, *cuts], lfilter([1], [1, -phi], shocks))
    priors = {"cuts": {"uniform": [0, ceiling]}} | (
        {"phi": {"normal": [0, 0.1**0.5]}} if kind == "aop" else {}
    )
    model = {"covariates": CARRIED[:2], "prior_sd": 10**0.5, "priors": priors}
    ticks = ticks_of(sizes * generator.choice([-1, 1], len(sizes)), list(regressors))
    return first_part(kind, model, ticks, range(1, len(cuts) + 2))


def convergence() -> None:
    """§3.2, from its starting values. Its top cutpoint starts at 10, so C is 20 here."""
    regressors = np.random.default_rng(0).normal([[-1], [-0.25]], [[1], [0.18]], (2, 2000))
    part = probit_part("aop", AOP_TRUTH, regressors, ceiling=20)
    reference, prior = job(part).sample("marginal").values, NaturalPrior(part)
    centre, spread, shown, rows = reference.mean(axis=(0, 1)), reference.std(axis=(0, 1)), (20, 100, 1000), []
    for moves in MOVES:
        start = np.array([0.0, 0, 0, 0, 2, 4, 6, 8, 10])
        chains = [ProbitChain(part, prior, start, np.random.default_rng(seed), moves) for seed in range(5)]
        paths = np.array([follow(chain, 3000, tuned=1000) for chain in chains])
        distances = np.median(np.abs((paths - centre) / spread).max(axis=2), axis=0)
        errors = np.median(np.abs(paths - centre).max(axis=2), axis=0)
        arrival = int(np.argmax(distances < 3)) + 1 if distances.min() < 3 else f"over {len(distances):,}"
        gaps = [f"{errors[each - 1]:.2f} ({distances[each - 1]:.1f})" for each in shown]
        rows.append([moves, *gaps, arrival, f"{least_ess(paths[:, 1000:]):,.0f}"])
    header = ["Sampler", *(f"After {each:,}" for each in shown), "Iterations to 3 sds", "Least ESS of 10,000"]
    print_section(
        "AOP: the largest distance from the posterior mean (in sds), median of 5 chains", header, rows
    )


def ordinates() -> None:
    """Table 4. Its trades are not public, so the evidence is that of 2,000 drawn from its AOP estimates."""
    regressors = np.random.default_rng(0).normal([[1.9], [6.6]], [[0.8], [1.3]], (2, 2000))
    rows = []
    for kind, (values, printed) in ORDINATES.items():
        part = probit_part(kind, ORDINATES["aop"][0], regressors, ceiling=10)
        evidences = [job(part).sample(method).evidence for method in ("gm-mgmc", "marginal")]
        ordinate = NaturalPrior(part).normalised(np.array(values))
        rows.append(
            [
                kind.upper(),
                printed,
                f"{ordinate:.4f}",
                *(f"{each.value:.2f} ± {each.error:.2f}" for each in evidences),
            ]
        )
    header = ["Model", "Log prior ordinate, paper", "Ours", "Log evidence, Chib", "Importance sampling"]
    print_section("AOP and OP: Chib's ordinates", header, rows)


def _as_in_the_paper(part: Target, draws: Floats) -> Floats:
    """Return OSV's draws in the paper's order, and for its lagged response, which runs from 1 to 7."""
    ordered = draws[..., [part.names.index(name) for name in osv.NAMES if name in part.names]]
    ordered[..., 2] -= 4 * ordered[..., 3]
    return ordered


def volatility(data_sets: int) -> None:
    """§2.3 and table 5, under the priors of the `mueller-czado-osv` preset."""
    for number, (title, setting) in enumerate(osv.SETTINGS.items()):
        kind = "osvt" if setting.nu else "osv"
        preset: Any = load_settings(preset="mueller-czado-osv").models[kind]
        carriers = {
            f"volatility.{old}": new for old, new in zip(preset.in_volatility, osv.NAMES[4:6], strict=True)
        }
        priors = {carriers.get(name, name): prior for name, prior in preset.priors.items()}
        model = {"volatility_covariates": CARRIED[:2], "priors": priors, "prior_sd": preset.prior_sd}
        parts = [
            first_part(kind, model, osv.draw(setting.nu, osv.TRADES, 1000 * number + seed), (1, 2, 3))
            for seed in range(data_sets)
        ]
        fits = [_as_in_the_paper(part, job(part, iterations=250).sample("marginal").values) for part in parts]
        means = np.array([each.mean(axis=(0, 1)) for each in fits])
        paper_start = {"phi": 0.8, "sigma": 0.3, "nu": 10.0} | {f"cut{k}": 2.0 * (k - 1) for k in range(2, 7)}
        start = np.array([paper_start.get(name, 0.0) for name in parts[0].names])
        # The paper begins by drawing β given y*, which it does not state. Ours are the intervals' middles.
        design, categories, _, _ = parts[0].observations
        start[:2] = np.linalg.lstsq(design[:, :2], 2 * categories - 1)[0]
        prior, generator = NaturalPrior(parts[0]), np.random.default_rng(1)
        chains = [OsvChain(parts[0], prior, start, generator, moves) for moves in MOVES[1:]]
        runs = [follow(chain, 800, tuned=200)[None, 200:] for chain in chains]
        firsts = [fits[0], *(_as_in_the_paper(parts[0], each) for each in runs)]
        columns = [cells(setting.means, setting.sds), cells(means.mean(axis=0), means.std(axis=0, ddof=1))]
        rows = [*zip(osv.SYMBOLS, setting.truth, *columns, *map(summary, firsts), strict=False)]
        rows.append(("Least ESS", "", "", "", *(f"{least_ess(each):.0f}" for each in firsts)))
        header = [
            "Parameter",
            "True",
            "Paper" if setting.nu else "Paper, on IBM",
            f"marginal, {data_sets} data sets",
        ]
        print_section(f"{title}, in batch", [*header, "The first: marginal", *MOVES[1:]], rows)


def table_3_1() -> None:
    """The MLE and AM columns, under the thesis's own priors."""
    priors = {"phi": {"beta": [0.5, 0.5]}, "delta": {"lognormal": [0, 1000**0.5]}}
    for number, (experiment, printed) in enumerate(zip(glarma.EXPERIMENTS, TABLE_3_1, strict=True), 1):
        activity = {"dynamics": "glarma", "covariates": experiment.covariates, "priors": priors}
        ticks = glarma.draw(experiment, glarma.TRADES, seed=number)
        part = first_part("ad", {"activity": activity, "prior_sd": 1000**0.5}, ticks, [1])
        order = np.roll(np.arange(len(part.names)), 2)
        started = time.process_time()
        estimates = np.array(
            [(each.mean, each.sd) for each in maximum_likelihood(part, Threads(1)).parameters.values()]
        )
        between = time.process_time()
        draws = job(part, chains=2, warmup=200).sample("am").values
        columns = [
            cells(*printed[:2]),
            cells(*estimates[order].T),
            cells(*printed[2:]),
            summary(draws[..., order]),
        ]
        rows = [*zip(["φ", "δ", "β₀", "β₁", "β₂", "β₃"], experiment.truth, *columns, strict=False)]
        rows.append(
            ("CPU seconds", "", "", f"{between - started:.1f}", "", f"{time.process_time() - between:.0f}")
        )
        header = ["Parameter", "True", "MLE, thesis", "MLE, ours", "AM, thesis", "AM, ours"]
        print_section(f"GLARMA in batch, simulation {number}", header, rows)


def latent_part(precision: float) -> tuple[Target, Floats]:
    """Return 10,000 trades of §4.4 under its priors, and the true values."""
    generator, phi, intercept = np.random.default_rng(1), 0.95, 3.0
    shocks = generator.normal(0, precision**-0.5, 10_000)
    shocks[0] /= (1 - phi**2) ** 0.5
    active = generator.random(len(shocks)) < expit(intercept + lfilter([1], [1, -phi], shocks))
    priors = {"intercept": {"normal": [intercept, 10**0.5]}, "phi": {"beta": [40, 80 / (1 + phi) - 40]}}
    priors["sigma"] = {"precision_gamma": [10, 10 / precision]}
    model = {"activity": {"dynamics": "ar1", "covariates": [], "priors": priors}}
    ticks = ticks_of(active * generator.choice([-1, 1], len(active)))
    return first_part("ad", model, ticks, [1]), np.array([intercept, phi, precision**-0.5])


def efficiency(iterations: int) -> None:
    """§4.4, from the true values. The last row is not the thesis's."""
    rows = [[f"{scheme}, {path}"] for scheme, path in TABLE_4_1] + [["marginal"]]
    for column, precision in enumerate(PRECISIONS):
        part, truth = latent_part(precision)
        job(part, iterations=50, warmup=0).sample("gis-c")  # compiles
        for row, (scheme, path) in zip(rows, [*TABLE_4_1, ("marginal", "agrad-z")], strict=True):
            started = time.process_time()
            if scheme == "marginal":
                draws = job(part).sample(scheme).values
            else:
                sampler = job(part, iterations=iterations, warmup=1000, path=path)
                draws = sampler.run_chains(scheme, [(truth, sampler.generator)])[1]
            seconds, ess = time.process_time() - started, float(arviz.ess(draws[..., 1]))
            printed = TABLE_4_1.get((scheme, path))
            row += [f"{printed[column]:.2f}" if printed else "", f"{ess / seconds:.1f} ({ess:.0f})"]
    header = [
        "Sampler",
        *(f"τ = {each:g}, {whose}" for each in PRECISIONS for whose in ("thesis", "ours (ESS)")),
    ]
    print_section("Latent AD: ESS of φ a CPU second, at φ = 0.95", header, rows)


@single_threaded
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=4, help="of OSV and OSVt; the paper has 20")
    parser.add_argument("--iterations", type=int, default=5000, help="of §4.4; the thesis has 100,000")
    studies = {
        "convergence": convergence,
        "ordinates": ordinates,
        "volatility": lambda: volatility(arguments.data_sets),
        "table-3.1": table_3_1,
        "efficiency": lambda: efficiency(arguments.iterations),
    }
    parser.add_argument("--only", nargs="+", choices=studies, default=studies)
    arguments = parser.parse_args()
    for name in arguments.only:
        studies[name]()


if __name__ == "__main__":
    main()
