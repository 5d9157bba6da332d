"""How far the probit and volatility filters are from a fine grid, in the log likelihood of 2,000 trades."""

from __future__ import annotations

import numpy as np

from tests.support.experiments import osv_filter as volatility
from tests.support.experiments import probit_filters as probit
from tests.support.tables import print_section

TRADES = 2000


def main() -> None:
    rows = []
    for phi in (0.136, 0.5, 0.9, 0.97):
        case = (0.15 * (1 - phi), 0.3, phi, (0, 1.12, 1.96))
        spreads = (
            probit.compare(case, TRADES, 256, kind="aop", state_particles=each).std() for each in (8, 16, 64)
        )
        error = probit.compare(case, TRADES, kind="aop", filter="quadrature")[0]
        rows.append([phi, f"{abs(error):.3f}", *(f"{each:.2f}" for each in spreads)])
    print_section("AOP", ["φ", "`quadrature`", "sd of `apf`, 8 particles", "16", "64"], rows)
    cases = [(0.9, 0.2, None), (0.9, 0.2, 15), (0.98, 0.2, None), (0.95, 0.6, None), (0.99, 0.5, None)]
    print_section(
        "OSV",
        ["φ", "σ", "ν", "7 nodes", "15 nodes"],
        [
            [
                *case[:2],
                case[2] or "∞",
                *np.round([volatility.compare(case, TRADES, nodes=each) for each in (7, 15)], 2),
            ]
            for case in cases
        ],
    )


if __name__ == "__main__":
    main()
