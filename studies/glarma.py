"""Lamprinakou's table 3.1: IBIS on two simulated GLARMA series of 58,000 trades."""

from __future__ import annotations

from typing import Any

from tests.support.experiments.glarma import EXPERIMENTS, TRADES, draw, fit
from tests.support.tables import print_section

SAMPLERS: dict[str, dict[str, Any]] = {
    "Textbook, 1,000": {"method": "textbook", "particles": 1000},
    "Streaming, 1,000": {"particles": 1000},
    "2,000": {"particles": 2000},
    "5,000": {"particles": 5000},
}


def main() -> None:
    for number, experiment in enumerate(EXPERIMENTS, 1):
        ticks = draw(experiment, TRADES, seed=number)
        posteriors, evidences = zip(
            *(fit(experiment, ticks, **each) for each in SAMPLERS.values()), strict=True
        )
        columns = [
            [f"{mean:.3f} ({sd:.3f})" for mean, sd in zip(*posterior, strict=True)]
            for posterior in (experiment[1:], *posteriors)
        ]
        names = ["φ", "δ", "β₀", "β₁", "β₂", "β₃"][: len(experiment.truth)]
        print_section(
            f"GLARMA, simulation {number}",
            ["Parameter", "True", "Thesis", *SAMPLERS],
            [
                *zip(names, experiment.truth, *columns, strict=True),
                ["Log evidence", "", "", *(f"{each:.1f}" for each in evidences)],
            ],
        )


if __name__ == "__main__":
    main()
