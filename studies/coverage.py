"""Do the 90% intervals hold the truth, and do Bayes factors find the model that made the data?

Each model's own simulator draws the data. The priors and samplers are the defaults, but for a short window,
so that the trades span an anchor or two. An interval is the published mean ± 1.645 sds.
"""

from __future__ import annotations

import argparse
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfilter import simulate
from studies.streaming import moments, print_table, static_settings, stream

REPLICATIONS, CONTESTS = 30, 5
_NINETY = 1.645
_WINDOW = 2048


class Case(NamedTuple):
    """A model, and the true values of the parameters that are scored."""

    model: dict[str, Any]
    truth: dict[str, float]


class Family(NamedTuple):
    """Rival models of the same data."""

    bins: tuple[int, ...]
    trades: int
    cases: dict[str, Case]


def _factors(kind: str, dynamics: str, **values: float) -> Case:
    activity = {"dynamics": dynamics, "covariates": ["log_size[1]"]}
    truth = {"intercept": -2.0, "log_size[1]": 0.3, **values}
    return Case(
        {"kind": kind, "activity": activity, "direction": {"covariates": ["direction[1]"]}},
        {f"activity.{name}": value for name, value in truth.items()}
        | {"direction.intercept": 0.0, "direction.direction[1]": -0.8},
    )


def _probit(kind: str, **values: float) -> Case:
    truth = {"intercept": -0.56, "log_duration[0]": 0.235, "log_size[0]": 0.1, "cut2": 1.12, "cut3": 1.96}
    return Case({"kind": kind, "direction": {"covariates": []}}, truth | values)


def _volatility(kind: str, **values: float) -> Case:
    truth = {"mean.intercept": 3.0, "mean.change[1]": -0.3, "phi": 0.9, "sigma": 0.3}
    truth |= {"volatility.log_duration[0]": 0.25, "volatility.log_size[0]": 0.15}
    return Case({"kind": kind}, truth | {f"cut{index + 1}": 1.2 * index for index in range(1, 6)} | values)


FAMILIES = {
    "ad": Family(
        (1,),
        6000,
        {
            "glm": _factors("ad", "none"),
            "glarma": _factors("ad", "glarma", phi=0.65, delta=0.5),
            "ar1": _factors("ad", "ar1", phi=0.9, sigma=0.6),
            "random_walk": _factors("ad", "random_walk", sigma=0.03),
        },
    ),
    "binomial": Family(
        (1,),
        15_000,
        {
            "glm": _factors("binomial", "none"),
            "glarma": _factors("binomial", "glarma", phi=0.8, delta=0.2),
            "white_noise": _factors("binomial", "white_noise", sigma=0.8),
            "ar1": _factors("binomial", "ar1", phi=0.75, sigma=0.6),
        },
    ),
    "probit": Family((1, 2, 3), 6000, {"op": _probit("op"), "aop": _probit("aop", phi=0.136)}),
    "osv": Family((1, 2, 3), 6000, {"osv": _volatility("osv"), "osvt": _volatility("osvt", nu=5.0)}),
}


def replicate(family: Family, name: str, seed: int, rivals: bool) -> tuple[NDArray[np.float64], float]:
    """Return the errors in posterior sds, and the log Bayes factor over the best rival (NaN without any)."""
    truth = family.cases[name].truth
    models = {
        each: case.model | {"window": _WINDOW}
        for each, case in family.cases.items()
        if rivals or each == name
    }
    settings = static_settings(models, bins=family.bins, seed=seed)
    found = stream(settings, simulate(settings, name, family.trades, parameters=truth, seed=seed).ticks)
    own = found.pop(name)
    means, sds = moments(own, truth)
    best_rival = max((model["log_evidence"] for model in found.values()), default=np.nan)
    return (means - list(truth.values())) / sds, own["log_evidence"] - best_rival


def _row(family: Family, name: str, first_seed: int, replications: int, contests: int) -> list[str]:
    runs = [replicate(family, name, first_seed + run, run < contests) for run in range(replications)]
    errors, factors = (np.array(each) for each in zip(*runs, strict=True))
    covered, factors = np.abs(errors) < _NINETY, factors[:contests]
    # A replication's errors are correlated, so the replications give the standard error.
    standard_error = covered.mean(axis=1).std(ddof=1) / np.sqrt(replications)
    worst = covered.mean(axis=0).argmin()
    return [
        f"{covered.mean():.0%} ± {standard_error:.0%}",
        f"`{list(family.cases[name].truth)[worst]}` {covered[:, worst].mean():.0%}",
        f"{np.sqrt(np.mean(errors**2)):.2f}",
        f"{(factors > 0).sum()} of {len(factors)}",
        f"{np.median(factors):.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=REPLICATIONS)
    parser.add_argument("--contests", type=int, default=CONTESTS, help="replications that run the rivals too")
    options = parser.parse_args()
    cases = [(title, family, name) for title, family in FAMILIES.items() for name in family.cases]
    print_table(
        f"Coverage over {options.replications} simulations, and model choice",
        ["Family", "True model", "Coverage", "Lowest", "RMS error in sds", "Chosen", "Median log factor"],
        [
            [title, f"`{name}`", *_row(family, name, 1000 * number, options.replications, options.contests)]
            for number, (title, family, name) in enumerate(cases)
        ],
    )


if __name__ == "__main__":
    main()
