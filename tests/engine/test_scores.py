"""The scores by factor, by class and of bars, worked out again from the published messages."""

import numpy as np
import pytest

from streamfilter import Engine, load_settings
from tests.support.streams import full_feed, light_settings, part


def classes(forecasts, happened):
    """As the thesis defines them, from its confusion matrix."""

    def share(flags):
        return pytest.approx(flags.mean()) if len(flags) else None

    middle = forecasts.shape[1] // 2
    called = np.where(forecasts[:, middle] == forecasts.max(axis=1), 0, forecasts.argmax(axis=1) - middle)
    return {
        str(k): {
            "happened": (happened == k).sum(),
            "sensitivity": share(called[happened == k] == k),
            "precision": share(happened[called == k] == k),
            "specificity": share(called[happened != k] != k),
        }
        for k in range(-middle, middle + 1)
    }


def binary(chances, answers):
    log_score = np.log(np.where(answers, chances, 1 - chances)).sum()
    brier = np.square(chances - answers).mean()
    found = {"forecasts": len(answers), "log_score": log_score, "log_loss": -log_score / len(answers)}
    return pytest.approx(found | {"brier": brier}, rel=1e-5)


def test_factors_and_classes_follow_from_the_published_forecasts():
    generator = np.random.default_rng(1)
    # The likeliest outcome changes along the way, so that several classes are called.
    steps = np.concatenate(
        [generator.choice([*range(-3, 4), *[often] * 9], 100 * 3**k) for k, often in enumerate((0, 1, -2))]
    )
    ticks = {"symbol": "X", "ts": np.arange(len(steps)) * 10**9, "price": 100 + 0.01 * steps.cumsum()}
    engine = Engine(light_settings(tick_size=0.01))
    estimates = engine.process(ticks).estimates()
    summary = engine.summary()["symbols"]["X"]
    p, y = np.array([each.forecast for each in estimates[:-1]]), steps[1:]
    p /= p.sum(axis=1, keepdims=True)
    this_way = np.where(y[:, None] > 0, p[:, 4:], p[:, 2::-1])
    expected = {
        "activity": binary(1 - p[:, 3], y != 0),
        "direction": binary((p[:, 4:].sum(axis=1) / (1 - p[:, 3]))[y != 0], y[y != 0] > 0),
    }
    for k in (2, 3):
        goes_on, asked = this_way[:, k - 1 :].sum(axis=1) / this_way[:, k - 2 :].sum(axis=1), abs(y) >= k - 1
        expected[f"size{k}"] = binary(goes_on[asked], abs(y[asked]) >= k)
    for own in (summary, summary["models"]["counted"]):
        assert own["factor_scores"] == expected
        assert own["class_scores"] == classes(p, y)
        total = sum(each["log_score"] for each in own["factor_scores"].values())
        assert total == pytest.approx(own["log_score"], rel=1e-6)
    assert sum(each["precision"] is not None for each in summary["class_scores"].values()) >= 3


@pytest.mark.parametrize("batch", [37, 600])
def test_bars_are_scored_against_the_forecast_made_when_they_began(batch):
    settings = load_settings(models={"bars": {"kind": "binomial", "bar_size": 3, "particles": 16}})
    ticks, estimates, engine = full_feed(600), [], Engine(settings)
    for start in range(0, 600, batch):
        estimates += engine.process(part(ticks, start, start + batch)).estimates()
        snapshot, engine = engine.snapshot("X"), Engine(settings)
        engine.restore(snapshot)
    signs, forecasts, changes = np.sign(np.diff(ticks["price"], prepend=0)), [], []
    for opening, closing in ((0, 399), (400, 599)):
        for start in range(opening, closing - 2, 3):
            # The first bars end before the tick size is known, and nothing was published of them.
            if estimates[start + 2].models:
                known = next(each for each in estimates[start:] if each.models)
                forecasts.append(known.models["bars"].bar_forecast)
                changes.append(int(signs[start + 1 : start + 4].sum()))
    p, y = np.array(forecasts), np.array(changes)
    bars, errors = engine.summary()["symbols"]["X"]["models"]["bars"]["bars"], p @ np.arange(-3, 4) - y
    expected = {
        "forecasts": len(y),
        "log_loss": -np.log(p[np.arange(len(y)), y + 3]).mean(),
        "mse": np.square(errors).mean(),
        "mae": np.abs(errors).mean(),
    }
    assert len(y) > 100
    assert {key: bars["scores"][key] for key in expected} == pytest.approx(expected)
    assert bars["no_change_scores"]["mse"] == pytest.approx(np.square(y).mean())
    assert bars["class_scores"] == classes(p, y)
