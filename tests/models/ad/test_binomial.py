import numpy as np
import pytest
from scipy import special, stats

from tests.support.oracles import ad as oracles
from tests.support.pinned import ROUNDING, estimates_of, pin
from tests.support.static_runs import ticks_of

BARS = 40


def table_of(size):
    activity = {"intercept": -1.0, f"active[1:{size}]": 0.3, "phi": 0.6, "delta": 0.2}
    return {
        "kind": "binomial",
        "bar_size": size,
        "activity": {"dynamics": "glarma", "priors": pin(activity)},
        "direction": {
            "dynamics": "white_noise",
            "covariates": [],
            "priors": pin({"intercept": 0.4, "sigma": 1}),
        },
    }


@pytest.mark.parametrize("size", [1, 2, 5])
def test_a_bar_is_forecast_and_scored_as_the_thesis_says(size):
    outcomes = np.random.default_rng(size).choice([-2, -1, 0, 0, 0, 1], (BARS, size))
    estimates = estimates_of(table_of(size), ticks_of(outcomes.ravel()))
    moves, rises = (outcomes != 0).sum(axis=1), (outcomes > 0).sum(axis=1)
    # The same π_D serves all of a bar's moves, so they rise together more often than independent ones.
    direction = special.expit(0.4 + stats.norm.ppf((np.arange(4000) + 0.5) / 4000))
    carried = log_evidence = 0.0
    for bar, last_moves in enumerate([0, *moves[:-1]]):
        chance = special.expit(-1 + 0.3 * last_moves + carried)
        expected = oracles.bar_changes(size, chance, direction)
        for estimate in estimates[bar * size : (bar + 1) * size]:
            assert estimate.bar_forecast == pytest.approx(expected, abs=1e-4)
            assert estimate.forecast[3] == pytest.approx(1 - chance, abs=1e-4)
            assert sum(estimate.forecast[4:]) == pytest.approx(chance * direction.mean(), abs=1e-4)
            assert estimate.log_evidence == pytest.approx(log_evidence, abs=1e-3 * bar + ROUNDING)
        log_evidence += stats.binom.logpmf(moves[bar], size, chance)
        log_evidence += np.log(stats.binom.pmf(rises[bar], moves[bar], direction).mean())
        carried = 0.6 * carried + 0.2 * (moves[bar] - size * chance) / np.sqrt(size * chance * (1 - chance))


def test_a_bar_does_not_span_two_sessions():
    outcomes = [1, 0, -1, 0, 0, 1, 1]
    ticks = ticks_of([*outcomes, 0, *outcomes])
    ticks["ts"][8:] += 86_400 * 10**9
    evidence = [each.log_evidence for each in estimates_of(table_of(5), ticks)]
    assert np.flatnonzero(np.diff(evidence)).tolist() == [4, 12]
    assert evidence[-1] == pytest.approx(2 * evidence[5], abs=10 * ROUNDING)
