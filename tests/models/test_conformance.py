"""What every model must do. A new kind fails here until it is listed."""

import itertools
import math
import re

import numpy as np
import pytest

from streamfilter import Engine, load_settings, simulate
from streamfilter.inference import tuning
from streamfilter.models import Context
from streamfilter.models.registry import kinds, settings_type
from tests.support.contract import check_estimates
from tests.support.every_model import MODELS, WITHOUT_SIMULATOR
from tests.support.recovery import TAIL_WEIGHTS, recovery_of
from tests.support.streams import columns, full_feed, messages, part

SIMULATED = [each for each in MODELS if each not in WITHOUT_SIMULATOR]
TICKS = full_feed(900)


def settings(name, **overrides):
    # A short memory brings several anchors into a short stream.
    defaults = {"memory": 3000, "parameters_every": 7, "plugins": ["examples.frequencies"]}
    return load_settings(**defaults | overrides, models={name: MODELS[name]})


@pytest.fixture(scope="module", params=MODELS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def expected(name):
    result = Engine(settings(name)).process(TICKS)
    assert (result.faults, result.rejects) == ([], [])
    return result.json_lines()


def test_every_kind_is_covered():
    built_in = {kind for kind in kinds() if settings_type(kind).__module__.startswith("streamfilter.")}
    assert built_in <= {model.get("kind", name) for name, model in MODELS.items()}


def test_its_messages_keep_the_contract(expected):
    assert check_estimates(expected, parameters_every=7) == {"X": 900}


def test_forecasts_are_distributions_and_are_scored_as_published(name, expected):
    estimates = [each for each in messages(expected) if each["forecast"]]
    for before, after in itertools.pairwise(estimates):
        was, now = before["models"][name], after["models"][name]
        assert min(was["forecast"]) > 0
        assert sum(was["forecast"]) == pytest.approx(1, abs=1e-5)
        step = 0 if after["outcome"] is None else math.log(was["forecast"][after["outcome"] + 3])
        assert now["log_score"] - was["log_score"] == pytest.approx(step, abs=1e-9)
        assert ("parameters" in now) == (after["seq"] % 7 == 0)
        assert all(math.isfinite(each["mean"] + each["sd"]) for each in now["state"].values())
    assert estimates[-1]["log_score"] / len(estimates) > -1.6  # the outcomes' entropy is 1.29, guessing 1.95


def test_later_trades_change_no_earlier_message(name, expected):
    other = full_feed(900, seed=1)
    other["ts"] = TICKS["ts"] + np.arange(900) * 10**8
    spliced = {
        key: np.append(column[:400], other[key][400:]) for key, column in TICKS.items() if key != "symbol"
    }
    found = Engine(settings(name)).process(spliced | {"symbol": "X"}).json_lines().splitlines()
    assert found[:400] == expected.splitlines()[:400]
    assert found[400:] != expected.splitlines()[400:]


def test_batch_size_and_other_symbols_change_nothing(name, expected):
    engine, lines, start = Engine(settings(name)), [], 0
    engine.process(full_feed(150, seed=2, symbol="other"))
    for size in itertools.cycle([1, 1, 1, 2, 37, 1, 5, 130]):
        lines.append(engine.process(part(TICKS, start, start + size)).json_lines())
        if (start := start + size) >= 900:
            break
    assert b"".join(lines) == expected


def test_a_restored_snapshot_continues_bit_for_bit(name, expected):
    engine, lines = Engine(settings(name)), []
    for start, stop in itertools.pairwise([0, 3, *range(20, 900, 23), 900]):
        lines.append(engine.process(part(TICKS, start, stop)).json_lines())
        snapshot, engine = engine.snapshot("X"), Engine(settings(name))
        assert engine.restore(snapshot).started_afresh == []
    assert b"".join(lines) == expected


def test_memory_stays_flat(name, monkeypatch):
    # The archive of a rare factor would take tens of thousands of trades to fill its usual room.
    for room in ("_ARCHIVE_BYTES", "_REGRESSION_ARCHIVE_BYTES"):
        monkeypatch.setattr(tuning, room, 256)
    monkeypatch.setattr("streamfilter.models.fm.correction.HORIZON", 0.5)  # FM's trades would take 4,500
    engine, ticks, sizes = Engine(settings(name, parameters_every=100)), full_feed(6000), []
    for start in range(0, 6000, 250):
        engine.process(part(ticks, start, start + 250))
        sizes.append(len(engine.snapshot("X")))
    # Keeping even four bytes for each trade would add 12,000.
    assert min(sizes[-6:]) < max(sizes[2:12]) + 2000


def test_a_price_that_never_moves_and_then_leaps_leaves_every_number_finite(name):
    prices = np.concatenate([np.full(700, 50.0), [90.0, 90.0, 0.01, 1e6, 1e6]])
    ticks = columns(prices, size=np.resize([1e-300, 1, 1e300], len(prices)))
    result = Engine(settings(name, tick_size=0.01, spike_filter=False)).process(ticks)
    assert result.faults == []
    may_be_unknown = rb'"(outcome|value|volatility|integrated_variance|bins)":null'
    assert b"null" not in re.sub(may_be_unknown, b"", result.json_lines())


def recovery(model, trades=4000):
    own = settings(model, memory=math.inf, tick_size=0.01, parameters_every=1000)
    return recovery_of(own, model, *simulate(own, model, trades))


@pytest.mark.parametrize("model", SIMULATED)
def test_the_parameters_of_its_own_simulator_are_recovered(model):
    found = recovery(model)
    # Of AD's many default covariates, those with no effect here are often nearly collinear, or never vary.
    idle = [
        name for name, value in zip(found.names, found.truth, strict=True) if model == "ad" and value == 0
    ]
    # Its last factor has too few moves to tell this from `log_move[1]`: Laplace's sd is 0.62 of the prior's.
    assert found.complaints(weakly_identified=[*idle, "size3.active[1]", *TAIL_WEIGHTS]) == []


@pytest.mark.parametrize("model", SIMULATED)
def test_a_model_that_returns_its_prior_fails_the_test_of_recovery(model, monkeypatch):
    built = settings(model).models[model].build(Context(model, "SIM", 1, (1, 2, 3), math.inf))
    parameters, first = type(built).parameters, {}

    def prior(self):
        return first.setdefault("prior", parameters(self))

    monkeypatch.setattr(type(built), "parameters", prior)
    found = recovery(model, trades=200)
    assert len(found.complaints()) > len(found.names)
    assert "the truth has become no likelier" in found.complaints(weakly_identified=found.names)


def test_a_model_that_narrows_its_prior_without_moving_it_fails_the_test_of_recovery():
    found = recovery("op", trades=200)
    assert found._replace(posterior=found.prior * [[1], [0.01]]).complaints()
