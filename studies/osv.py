"""Müller and Czado's simulations of OSV (§2.3) and OSVt (table 5): data sets of 22,000 trades.

Their covariates come from IBM trades that are not public. Ours are drawn to match their table 2.
"""

from __future__ import annotations

import argparse

import numpy as np

from tests.support.experiments.osv import SETTINGS, SYMBOLS, TRADES, fit
from tests.support.tables import print_section

DATA_SETS = 20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=DATA_SETS)
    count = parser.parse_args().data_sets
    for number, (title, setting) in enumerate(SETTINGS.items()):
        fits = np.array([fit(setting.nu, TRADES, 1000 * number + seed) for seed in range(count)])
        means, sds = fits[:, 0], fits[:, 1]
        ours = (means.mean(axis=0), means.std(axis=0, ddof=1))
        columns = [
            [f"{mean:.3f} ({sd:.3f})" for mean, sd in zip(*each, strict=True)] for each in (setting[1:], ours)
        ]
        print_section(
            f"{title}, {count} data sets",
            ["Parameter", "True", "Paper" if setting.nu else "Paper, on IBM", "Ours", "Our posterior sd"],
            zip(SYMBOLS, setting.truth, *columns, (f"{sd:.3f}" for sd in sds.mean(axis=0)), strict=False),
        )


if __name__ == "__main__":
    main()
