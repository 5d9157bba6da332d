"""Scott and Zeng's simulation study, and the calibration of FM, through the streaming engine.

Run `python -m studies.fm`. It prints Markdown tables.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from statistics import NormalDist, median

import numpy as np

from streamfilter.numerics.compile import Floats
from tests.support.experiments.fm import (
    CASES,
    RIVALS,
    TABLE_2_ESTIMATES,
    TABLE_2_TRUTH,
    TABLE_4_ESTIMATES,
    calibration,
    configure,
    log_bayes_factors,
    paper_models,
    paper_simulation,
    recoveries,
    table_4,
)
from tests.support.tables import print_section

TABLE_2_BAYES_FACTOR = 13_152
RUNS = 300
Z_90 = NormalDist().inv_cdf(0.95)


def _report_table_2(runs: int = 10) -> None:
    results = [paper_simulation(50_000, seed) for seed in range(1, runs + 1)]
    rows = []
    for name, truth in (TABLE_2_TRUTH | TABLE_4_ESTIMATES).items():
        ours = [parameters[name] for parameters, _ in results]
        paper = "{:.4g} ({:.2g})".format(*TABLE_2_ESTIMATES[name]) if name in TABLE_2_ESTIMATES else ""
        close = sum(abs(each["mean"] - truth) < 2 * each["sd"] for each in ours)
        rows.append(
            (name, f"{truth:g}", paper, "{mean:.4g} ({sd:.2g})".format(**ours[0]), f"{close} of {runs}")
        )
    header = ("Parameter", "Truth", "Paper (sd)", "First run (sd)", "Runs within two sds")
    print_section("Table 2: 50,000 simulated trades", header, rows)
    factors = [factor for _, factor in results]
    print(
        f"\nLog Bayes factor against c = 0: {math.log(TABLE_2_BAYES_FACTOR):.1f} in the paper; "
        f"here a median of {median(factors):.1f}, from {min(factors):.1f} to {max(factors):.1f}."
    )


def _report_clustering_on_the_lattice(runs: int = 10) -> None:
    model = {"process": "lsde", "trade_clock": False, "clustering": [2, 4], "clustering_method": "lattice"}
    settings = configure({"lsde": model}, 0.125)
    results = [paper_models(settings, 50_000, seed)["lsde"]["parameters"] for seed in range(1, runs + 1)]
    close = (
        f"{name} {sum(abs(each[name]['mean'] - truth) < 2 * each[name]['sd'] for each in results)}"
        for name, truth in (TABLE_2_TRUTH | TABLE_4_ESTIMATES).items()
    )
    print(f"\nWith α and β on the lattice, the runs within two sds are: {', '.join(close)}.")


def _coverage_row(name: str, errors: Mapping[str, Floats]) -> tuple[object, ...]:
    covered = {key: np.mean(np.abs(each) < Z_90) for key, each in errors.items()}
    shares = ", ".join(f"{key} {share:.0%}" for key, share in covered.items())
    return name, shares, f"{max(np.sqrt(np.mean(each**2)) for each in errors.values()):.2f}"


def _report_coverage() -> None:
    rows = [_coverage_row(name, calibration(name, 1500, range(RUNS))) for name in CASES]
    found = recoveries("default", 4000, RUNS)
    errors = dict(zip(found[0].names, np.transpose([each.errors for each in found]), strict=True))
    rows.append(_coverage_row("default, with its own prior and a fixed truth", errors))
    title = f"How often mean ± 1.645 sd covers the truth in {RUNS} runs"
    print_section(title, ("Model", "Each parameter", "Largest RMS error, in sds"), rows)


def _choice_row(truth: str, rival: str, runs: int = 10) -> tuple[object, ...]:
    factors = log_bayes_factors(truth, rival, 4000, runs)
    return truth, rival, f"{sum(each > 0 for each in factors)} of {runs}", f"{median(factors):.1f}"


def main() -> None:
    """Print every table."""
    print("## The filtering micromovement model")
    _report_table_2()
    _report_clustering_on_the_lattice()
    ours = table_4()
    rows = [(name, paper, f"{ours[name]['mean']:.4f}") for name, paper in TABLE_4_ESTIMATES.items()]
    print_section("Table 4: clustering by relative frequency", ("Parameter", "Paper", "Here"), rows)
    _report_coverage()
    header = ("Generating model", "Rival", "Runs that favour the first", "Median log Bayes factor")
    choices = (_choice_row(*order) for pair in RIVALS for order in (pair, pair[::-1]))
    print_section("Bayes factors after 4,000 trades", header, choices)


if __name__ == "__main__":
    main()
