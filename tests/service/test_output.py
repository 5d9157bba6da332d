import json

import pytest

from streamfilter import Engine, StreamfilterError, load_settings
from streamfilter.service.publishing import estimate_trimmer
from tests.support.kafka import random_ticks, wait_until

pytestmark = pytest.mark.xdist_group("kafka")
LEAN = ["value", "volatility", "forecast", "log_bayes_factors"]


def last_values(deployment, topic):
    return {each.key(): each.value() for each in deployment.read(topic)}


def test_a_lean_message_of_the_default_models_is_under_500_bytes():
    lines = Engine().process(random_ticks(1500, ["AMZN"])).json_lines().splitlines()
    messages = list(map(estimate_trimmer(load_settings(service={"fields": LEAN}).service), lines))
    lean, full = json.loads(messages[-1]), json.loads(lines[-1])
    assert lean.pop("log_bayes_factors") == pytest.approx(full["log_bayes_factors"], abs=0.005)
    assert lean == {name: full[name] for name in ("v", "symbol", "seq", "ts", *LEAN[:3])}
    assert all(lean.values())
    assert max(map(len, messages)) < 500

    everything = load_settings(service={"fields": list(full)}).service
    assert estimate_trimmer(everything)(lines[-1]) == lines[-1]
    coarse = load_settings(service={"bayes_factor_decimals": 0}).service
    assert {
        each % 1 for each in json.loads(estimate_trimmer(coarse)(lines[-1]))["log_bayes_factors"].values()
    } == {0}


def test_an_unknown_field_is_refused_with_the_nearest(monkeypatch):
    monkeypatch.setenv("STREAMFILTER_FIELDS", "value, forcast")
    with pytest.raises(StreamfilterError, match="did you mean 'forecast'"):
        load_settings()


def test_chosen_fields_are_those_of_the_full_message_and_headers_lead_to_the_tick(deploy):
    deployment, ticks = deploy(service={"fields": ["forecast", "price"]}), random_ticks(300)
    for number, tick in enumerate(ticks[1:]):
        tick.id = number if number % 2 else f"é{number}"
    deployment.serve([b"junk", *ticks], "stop")
    full = Engine(deployment.settings()).process(ticks).json_lines().splitlines()
    expected = {each["ts"]: each for each in map(json.loads, full)}
    inputs = {
        (each.partition(), each.offset()): each.value() for each in deployment.read(deployment.topics.input)
    }
    for message in deployment.messages(deployment.topics.output, 300):
        estimate, headers = json.loads(message.value()), dict(message.headers())
        assert list(estimate) == ["v", "symbol", "seq", "ts", "price", "forecast"]
        assert estimate.items() <= expected[estimate["ts"]].items()
        tick = json.loads(inputs[int(headers["partition"]), int(headers["offset"])])
        assert tick["ts"] == estimate["ts"]
        assert headers.get("id") == (str(tick["id"]).encode() if "id" in tick else None)


def test_the_latest_topic_is_thinned_and_still_ends_right_after_a_crash(deploy):
    deployment = deploy(partitions=1, service={"max_batch": 10, "latest_interval": 3600})
    deployment.serve(random_ticks(300), "crash")
    assert len(deployment.read(deployment.topics.latest)) <= 5
    deployment.start()
    last = {symbol.encode(): lines[-1] for symbol, lines in deployment.estimates(300).items()}
    wait_until(lambda: last_values(deployment, deployment.topics.latest) == last, "the latest estimates")


def test_the_latest_topic_can_be_switched_off(deploy):
    deployment = deploy(service={"publish_latest": False})
    deployment.serve(random_ticks(100), "stop")
    deployment.assert_matches_replay()
    assert deployment.partition_count(deployment.topics.latest) == 0
