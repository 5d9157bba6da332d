"""The blend's promise in docs/inference.md, over every stretch of trades and against every model."""

from typing import NamedTuple

import numpy as np
import pytest

from streamfilter import Engine, load_settings
from streamfilter.engine.blend import equal_blend, inherited_blend, learn_blend
from streamfilter.models import Model, ModelSettings, Update, register_model
from tests.support.streams import columns

# With up to eight models the blend trails by at most this much log score, and this much more for each trade.
ALLOWANCE, ALLOWANCE_PER_TRADE = 12, 1e-4
TRADES = 20_000


class Stubborn(Model):
    """Always gives the same forecast."""

    def __init__(self, chances):
        self.chances = np.array(chances)

    def update(self, trades):
        log_predictive = np.log(self.chances[trades.outcome + 1]) * ~trades.opens_session
        return Update(log_predictive, np.tile(self.chances, (len(trades), 1)))

    def parameters(self):
        return {}


class StubbornSettings(ModelSettings, frozen=True, kw_only=True):
    chances: tuple[float, ...]

    def build(self, context):
        return Stubborn(self.chances)


register_model("stubborn", StubbornSettings)

CALM, BUSY, RISING, FALLING = (0.1, 0.8, 0.1), (0.4, 0.2, 0.4), (0.1, 0.3, 0.6), (0.6, 0.3, 0.1)
NEARLY_CALM, CERTAIN = (0.13, 0.74, 0.13), (1e-8, 1 - 2e-8, 1e-8)
EIGHT = [CALM, BUSY, RISING, FALLING, NEARLY_CALM, CERTAIN, (0.3, 0.4, 0.3), (0.2, 0.6, 0.2)]


class Case(NamedTuple):
    models: list  # each one's chances of a fall, no change and a rise
    regimes: list  # the true chances, in equal stretches


CASES = {
    "one model is right": Case([CALM, BUSY], [CALM]),
    "one is slightly better": Case([CALM, NEARLY_CALM], [CALM]),
    "one of eight is right": Case(EIGHT, [BUSY]),
    "the best model switches": Case([CALM, BUSY], [CALM, BUSY]),
    "the best of eight switches often": Case(EIGHT, [CALM, RISING, BUSY, FALLING] * 10),
    "a certain model is right, then wrong, then right": Case([CERTAIN, BUSY], [CERTAIN, BUSY, CERTAIN]),
}


def log_scores(case):
    """Return the running log scores of the blend, (trades,), and of the models, (models, trades)."""
    generator, length = np.random.default_rng(1), TRADES // len(case.regimes)
    changes = np.concatenate([generator.choice([-1, 0, 1], length, p=each) for each in case.regimes])
    models = {f"m{index}": {"kind": "stubborn", "chances": each} for index, each in enumerate(case.models)}
    engine = Engine(load_settings(models=models, bins=[1], tick_size=1, spike_filter=False))
    result = engine.process(columns(1e5 + changes.cumsum()))
    assert (result.faults, result.rejects) == ([], [])
    scores = np.array(
        [
            [each.log_score, *(model.log_score for model in each.models.values())]
            for each in result.estimates()
        ]
    )
    return scores[:, 0], scores[:, 1:].T


def worst_shortfall(blend, models):
    """Return the most that the blend loses to a model over any stretch, beyond its allowance a trade."""
    lead = models - blend - ALLOWANCE_PER_TRADE * np.arange(len(blend))
    return (lead - np.minimum.accumulate(lead, axis=1)).max()


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_blend_never_trails_a_model_by_more_than_the_promise(case):
    blend, models = log_scores(case)
    assert worst_shortfall(blend, models) <= ALLOWANCE

    equal_weights = np.log(np.exp(np.diff(models, prepend=0)).mean(axis=0)).cumsum()
    assert worst_shortfall(equal_weights, models) > ALLOWANCE, "a blend that learns nothing would pass"


def test_the_blend_finds_a_mixture_that_is_better_than_any_model():
    """It must gain on equal weights more than half of what the true weights are expected to."""
    truth = 0.8 * np.array(CALM) + 0.2 * np.array(BUSY)
    blend, models = log_scores(Case([CALM, BUSY], [truth]))
    equal_weights = np.log(np.exp(np.diff(models)).mean(axis=0)).sum()
    expected_gain = TRADES * truth @ np.log(truth / np.mean([CALM, BUSY], axis=0))
    assert blend[-1] > models[:, -1].max()
    assert blend[-1] - equal_weights > expected_gain / 2


@pytest.mark.parametrize(("kept", "models"), [({0: 0, 1: 1, 2: 2}, 4), ({1: 0, 0: 2}, 2), ({0: 0, 2: 2}, 3)])
def test_models_that_stay_keep_their_standing_when_others_join_or_leave(kept, models):
    former = equal_blend(3)
    for _ in range(30):
        learn_blend(np.array([0.3, 0.29, 0.28]), former)
    blend, here, there = inherited_blend(former, kept, models), list(kept), list(kept.values())
    assert blend.weights.sum() == pytest.approx(1)
    for now, was in ((blend.pool, former.pool), (blend.credence, former.credence)):
        assert now.sum() == pytest.approx(1)
        assert now[here] / now[here].sum() == pytest.approx(was[there] / was[there].sum())


def test_a_better_model_that_joins_soon_leads():
    blend = inherited_blend(equal_blend(2), {0: 0, 1: 1}, 3)
    for _ in range(100):
        learn_blend(np.array([0.3, 0.3, 0.33]), blend)
    assert blend.weights[2] > 0.9
