"""The checker of the message contract passes real messages, and catches each way to break one."""

import json
import math
from functools import reduce
from operator import getitem

import pytest

from streamfilter import Engine, load_settings
from tests.support.contract import BrokenContractError, check_estimates
from tests.support.streams import columns, full_feed, messages, random_walk

GONE = object()
EVERY, LATE = 10, 195
MODELS = {"a": {"kind": "toy"}, "b": {"kind": "toy", "concentration": 20}}
# The message, the path to a field, its new value or a function of its old one, and the complaint.
BREAKS = [
    (LATE, "v", 2, "version"),
    (LATE, "ts", GONE, "missing"),
    (LATE, "ts", 1.5, "wrong type"),
    (LATE, "outcome", True, "wrong type"),
    (LATE, "extra", 1, "unknown field"),
    (LATE, "symbol", "X\n", "symbol"),
    (LATE, "seq", LATE + 1, "seq does not count"),
    (LATE, "seq", LATE - 1, "seq does not count"),
    (0, "seq", 1, "seq does not count"),
    (LATE, "price", 0, "price"),
    (LATE, "price", math.nan, "not finite"),
    (LATE, "log_score", -math.inf, "not finite"),
    (LATE, "tick_size", -0.01, "not positive"),
    (LATE, "tick_size", None, "results without"),
    (0, "outcome", 0, "results without"),
    (LATE, "forecast", None, "without results"),
    (LATE, "outcome", 4, "beyond the bins"),
    (LATE, "outcome", 3, "binned change"),
    (LATE, "outcome", None, "log_score"),
    (LATE, "forecast", [0.5, 0.5], "wrong length"),
    (LATE, "forecast", [0, 0, 0, 1, 0, 0, 0], "chance is under"),
    (LATE, "forecast", [0.2] * 7, "sum to 1"),
    (LATE, "forecast", [1 / 7] * 7, "six digits"),
    (LATE, "forecast", [0.142857] * 7, "no mixture"),
    (LATE, "log_score", lambda old: old + 1e-6, "log_score"),
    (LATE, "models.a", 1, "not an object"),
    (LATE, "models.a.log_score", lambda old: old + 1e-6, "log_score"),
    (LATE, "models.a.log_evidence", None, "wrong type"),
    (LATE, "models.a.log_evidence", lambda old: old + 1e-4, "difference"),
    (LATE, "models.a.log_evidence_error", GONE, "missing"),
    (LATE, "models.a.log_evidence_error", -1, "negative"),
    (LATE, "models.a.forecast", [0.2] * 7, "sum to 1"),
    (LATE, "models.a.observes", "volume", "something unknown"),
    (LATE, "models.a.observes", "price", "same data"),
    (LATE, "models.a.observes", "bar", "only bar models"),
    (LATE, "models.a.bar_forecast", [0.5, 0.5], "-N to N"),
    (LATE, "models.a.bar_forecast", [0.5] * 3, "sum to 1"),
    (LATE, "models.a.since", LATE + 1, "since"),
    (LATE, "models.a.state.value.sd", -1, "negative"),
    (LATE, "models.a.state.value.mean", None, "wrong type"),
    (LATE, "models.a.parameters", {}, "schedule"),
    (190, "models.a.parameters", GONE, "schedule"),
    (LATE, "log_bayes_factors.a/b", GONE, "missing"),
    (LATE, "log_bayes_factors.a/b", lambda old: -old, "difference"),
    (LATE, "log_bayes_factors.b/a", 0.0, "same data"),
]


def lines_of(ticks, models=MODELS, **more):
    settings = load_settings(plugins=["tests.support.toys"], models=models, parameters_every=EVERY, **more)
    return Engine(settings).process(ticks).json_lines()


@pytest.fixture(scope="module")
def lines():
    return lines_of(full_feed(200))


def test_real_messages_pass(lines):
    other = lines_of(full_feed(150, symbol="Y"))
    assert check_estimates(lines + other, parameters_every=EVERY) == {"X": 200, "Y": 150}


def test_messages_with_other_bins_pass():
    assert check_estimates(lines_of(full_feed(200), bins=[1, 4]), bins=[1, 4]) == {"X": 200}


def test_messages_across_a_fault_pass():
    failing = lines_of(columns(random_walk(1100)), MODELS | {"c": {"kind": "toy", "fails_at": 250}})
    assert messages(failing)[-1]["models"]["c"]["since"] == 1000
    assert check_estimates(failing, parameters_every=EVERY) == {"X": 1100}


@pytest.mark.parametrize(("seq", "path", "value", "complaint"), BREAKS)
def test_a_broken_field_is_caught(lines, seq, path, value, complaint):
    estimates = messages(lines)
    *parents, name = path.split(".")
    holder = reduce(getitem, parents, estimates[seq])
    if value is GONE:
        del holder[name]
    else:
        holder[name] = value(holder[name]) if callable(value) else value
    with pytest.raises(BrokenContractError, match=f"line {seq + 1}: .*({complaint})"):
        check_estimates("\n".join(map(json.dumps, estimates)), parameters_every=EVERY)


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda lines: b"", "no estimates"),
        (lambda lines: lines[:-9], "not JSON"),
        (lambda lines: lines + lines, "seq does not count"),
        (lambda lines: lines.replace(b'"sd":0.01', b'"sd":1e999'), "not finite"),
    ],
    ids=["empty", "cut short", "repeated", "overflowing"],
)
def test_a_broken_file_is_caught(lines, damage, complaint):
    with pytest.raises(BrokenContractError, match=complaint):
        check_estimates(damage(lines))
