"""Do the 90% intervals hold the truth, and do Bayes factors find the model that made the data?

Each model's own simulator draws the data. The priors and samplers are the defaults, but for a short window,
so that the trades span an anchor or two. An interval is the published mean ± 1.645 sds.
"""

from __future__ import annotations

import argparse

import numpy as np

from tests.support.experiments.coverage import FAMILIES, Family, replicate
from tests.support.tables import print_section

REPLICATIONS, CONTESTS = 30, 5
_NINETY = 1.645


def _row(family: Family, name: str, first_seed: int, replications: int, contests: int) -> list[str]:
    runs = [replicate(family, name, first_seed + run, run < contests) for run in range(replications)]
    errors, factors = np.array([found.errors for found, _ in runs]), np.array([factor for _, factor in runs])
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
    print_section(
        f"Coverage over {options.replications} simulations, and model choice",
        ["Family", "True model", "Coverage", "Lowest", "RMS error in sds", "Chosen", "Median log factor"],
        [
            [title, f"`{name}`", *_row(family, name, 1000 * number, options.replications, options.contests)]
            for number, (title, family, name) in enumerate(cases)
        ],
    )


if __name__ == "__main__":
    main()
