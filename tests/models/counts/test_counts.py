import numpy as np
import pytest

from streamfilter import Engine, load_settings
from tests.support.streams import columns


def mean_loss(steps):
    engine = Engine(load_settings(tick_size=0.01, models={"counts": {}}))
    (run,) = engine.process(columns(500 + 0.01 * np.cumsum(steps))).runs
    scores, half = run.columns()["counts.log_score"], len(steps) // 2
    assert run.columns()["counts.log_evidence"][-1] == pytest.approx(scores[-1], abs=0.01)
    return -(scores[-1] - scores[-1 - half]) / half


def test_independent_outcomes_cost_little_more_than_their_entropy():
    chances = np.array([0.02, 0.05, 0.18, 0.5, 0.18, 0.05, 0.02])
    steps = np.random.default_rng(1).choice(7, 30_000, p=chances)
    assert 0 < mean_loss(steps - 3) / -np.log(chances[steps[-15_000:]]).mean() - 1 < 0.01


def test_a_pattern_that_no_regression_on_lags_can_see_is_learned():
    """The next size is the sum of the last two, modulo 3, nine times in ten; the signs are coin flips."""
    generator, sizes = np.random.default_rng(2), [1, 1]
    for slip in generator.choice(3, 20_000, p=[0.9, 0.05, 0.05]):
        sizes.append((sizes[-1] + sizes[-2] + slip) % 3)
    entropy = -(0.9 * np.log(0.9) + 0.1 * np.log(0.05)) + np.log(2) * 2 / 3
    assert mean_loss(sizes * generator.choice([-1, 1], len(sizes))) == pytest.approx(entropy, abs=0.04)
