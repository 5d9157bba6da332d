import json
import subprocess
import threading

import pytest

from streamfilter import Engine, StreamfilterError
from streamfilter.service import claims
from streamfilter.service.commands import editing
from streamfilter.service.kafka.sending import partition_of
from streamfilter.service.recovery import saving
from streamfilter.service.writer import Writer
from streamfilter.state.state_file import read_states
from tests.support.kafka import by_symbol, command, random_ticks, wait_until

pytestmark = pytest.mark.xdist_group("kafka")
SYMBOLS = [f"S{number}" for number in range(20)]
USUAL = {"plugins": [], "models": {"counts": {}, "op": {"particles": 32}}}
MISTYPED = {"models": {"counts": {}, "op": {"particles": 64}}}


def listed(state, deployment):
    return {each["symbol"]: each for each in map(json.loads, state(deployment, "list").splitlines())}


def test_list_and_export_show_where_a_running_service_is(deploy, state, tmp_path):
    deployment, ticks = deploy(), random_ticks(900, [*SYMBOLS[:4], "QUIET"])
    ticks = ticks[:300] + [tick for tick in ticks[300:] if tick.symbol != "QUIET"]
    deployment.serve(ticks[:300], "stop")
    worker = deployment.start()
    deployment.send(ticks[300:500])
    deployment.wait_answered()
    engine = Engine(deployment.settings())
    engine.process(ticks[:500])

    found = listed(state, deployment)
    assert {symbol: each["trades"] + each["unsaved_ticks"] for symbol, each in found.items()} == {
        symbol: engine.trades(symbol) for symbol in engine.symbols
    }
    assert all(each["partition"] == partition_of(symbol.encode(), 2) for symbol, each in found.items())

    # With other settings than the workers', which it finds in the checkpoint.
    arguments = ("streamfilter.cli", "state", "export", "--out", tmp_path / "states")
    config = ("--config", deployment.config_file(bins=[1]))
    done = subprocess.run(**command(*arguments, *config), capture_output=True, text=True, check=True)
    assert f"Partition 1 goes on at offset {deployment.offsets()[1]}" in done.stdout
    assert list(read_states(tmp_path / "states")) == list(map(engine.snapshot, sorted(engine.symbols)))
    assert worker.metric("interruptions_total") == 0

    successor = deploy(partitions=3)
    successor.serve(ticks[500:], "stop", service={"load_state": str(tmp_path / "states")})
    successor.assert_matches_replay(engine)


@pytest.mark.parametrize("running", [True, False])
def test_retired_and_reset_symbols_begin_again_and_the_others_do_not_notice(deploy, state, running):
    deployment, ticks = deploy(partitions=1, service={"max_symbols": 3}), random_ticks(600, SYMBOLS[:3])
    deployment.serve(ticks[:150], "stop")
    deployment.send(ticks[150:300])
    worker = deployment.start()
    deployment.wait_answered()
    if not running:
        worker.crash()
    assert state(deployment, "retire", "S0") == "Retired 1 symbol: S0\n"
    assert state(deployment, "reset", "--symbol", "S1") == "Reset 1 symbol: S1\n"
    assert "did you mean" in state(deployment, "reset", "S2", "S0")
    assert {symbol: each["trades"] > 0 for symbol, each in listed(state, deployment).items()} == {
        "S1": False,
        "S2": True,
    }
    for topic, prefix in ((deployment.topics.latest, b"S0"), (deployment.topics.state, b"symbol/S0/")):
        last = {each.key(): each.value() for each in deployment.read(topic)}
        assert {value for key, value in last.items() if key.startswith(prefix)} == {None}

    deployment.forgotten += [(300, "S0"), (300, "S1")]
    worker = worker if running else deployment.start()
    deployment.send(ticks[300:450])
    deployment.wait_answered()
    assert worker.metric("model_resets_total", model="counts") == 1
    worker.crash()
    assert deployment.serve(ticks[450:], "stop").metric("model_resets_total") == 0
    assert deployment.assert_matches_replay() == (600, 0)


def test_reset_repairs_a_symbol_that_stops_the_worker(deploy, state, monkeypatch):
    deployment, ticks = deploy(partitions=1), random_ticks(200, SYMBOLS[:2])
    pack = saving.pack
    with monkeypatch.context() as patch:
        patch.setattr(
            saving, "pack", lambda name, content, limit: pack(name, content[: -1 if "S0" in name else None])
        )
        deployment.serve(ticks[:100], "stop")
    deployment.delete_ticks(100)
    deployment.assert_refuses("retention")
    state(deployment, "reset", "S0")
    deployment.forgotten.append((100, "S0"))
    deployment.serve(ticks[100:], "stop")
    deployment.assert_matches_replay()


def test_partitions_are_added_as_the_manual_says_and_every_posterior_is_kept(deploy, state):
    deployment, ticks = deploy(), random_ticks(1500, SYMBOLS * 2 + [f"T{number}" for number in range(20)])
    deployment.send(ticks[:600])
    worker = deployment.start()
    deployment.wait_answered()
    deployment.add_partitions(3)
    assert state(deployment, "release", "--all") == "Released 40 symbols\n"
    assert {each["status"] for each in listed(state, deployment).values()} == {"released"}
    worker.crash()
    deployment.serve(ticks[600:1000], "crash")
    deployment.serve(ticks[1000:], "stop")
    assert deployment.assert_matches_replay() == (1500, 0)
    found = listed(state, deployment)
    assert all(each["partition"] == partition_of(symbol.encode(), 3) for symbol, each in found.items())


@pytest.mark.parametrize("stray", ["another partitioner", "no key"])
def test_release_mends_claims_that_a_stray_feed_has_made(deploy, state, stray):
    deployment, ticks = deploy(partitions=3), random_ticks(600, SYMBOLS[:8])
    worker = deployment.start().wait_serving(3)
    firsts = list({tick.symbol: tick for tick in reversed(ticks)}.values())
    rest = [tick for tick in ticks if tick not in firsts]
    if stray == "no key":
        deployment.send(firsts, keyed=False, partition=0)
    else:
        deployment.send(firsts, deployment.new_producer(partitioner="consistent_random"))
    deployment.wait_answered()
    misplaced = {
        s for s, each in listed(state, deployment).items() if each["partition"] != partition_of(s.encode(), 3)
    }
    turned_away = [tick for tick in rest[:100] if tick.symbol in misplaced]
    deployment.send(rest[:100])
    deployment.wait_answered()
    assert {facts["reason"] for facts, _ in deployment.rejects(len(turned_away))} == {"wrong_partition"}
    assert all("state release" in facts["detail"] for facts, _ in deployment.rejects(len(turned_away)))

    state(deployment, "release", *misplaced)
    deployment.send(turned_away + rest[100:])
    deployment.wait_answered()
    assert deployment.estimates(600) == by_symbol(Engine(deployment.settings()).process(ticks).estimates())
    worker.check()


def test_a_command_that_dies_half_way_changes_nothing_and_stops_nothing(deploy, state, monkeypatch):
    deployment, ticks = deploy(partitions=1), random_ticks(400)
    deployment.send(ticks[:200])
    deployment.start()
    deployment.wait_answered()

    async def dying(self, *arguments):
        await checkpoint(self, *arguments)
        if threading.current_thread() is threading.main_thread():
            raise StreamfilterError("killed")

    hold, checkpoint = claims.hold_record, Writer.checkpoint
    monkeypatch.setattr(claims, "HOLD_SECONDS", 1.0)
    monkeypatch.setattr(
        editing, "hold_record", lambda partition, _: hold(partition, True)
    )  # it is never ended
    monkeypatch.setattr(Writer, "checkpoint", dying)
    assert "killed" in state(deployment, "retire", "--all")
    deployment.send(ticks[200:])
    assert deployment.assert_matches_replay() == (400, 0)


def test_a_deployment_that_is_not_there_is_one_line_and_makes_no_topic(deploy, state):
    deployment = deploy()
    assert "--group" in state(deployment, "list")
    assert "--all" in state(deployment, "retire")
    assert deployment.partition_count(deployment.topics.state) == 0


@pytest.mark.parametrize("mistake", [MISTYPED, {"models": {"counts": {}}}, {"bins": [1, 2]}])
def test_going_back_to_the_old_settings_brings_back_a_posterior(deploy, events, mistake):
    deployment, ticks = deploy(partitions=1, **USUAL), random_ticks(404, ["AAA"])
    deployment.serve(ticks[:300], "crash")
    for index, then in enumerate(("stop", "crash", "stop")):  # enough to overwrite both of the last snapshots
        mistaken = deployment.serve(ticks[300 + index : 301 + index], then, **mistake)
    worker = deployment.serve(ticks[303:350], "crash")
    deployment.serve(ticks[350:], "stop")

    estimates = [json.loads(line) for line in deployment.estimates(404)["AAA"]]
    assert [each["seq"] for each in estimates] == list(range(404))
    before, after, last = (estimates[seq]["models"]["op"] for seq in (299, 303, 403))
    assert after.get("since", 0) == last.get("since", 0) == 0
    assert 0 < before["log_evidence"] - after["log_evidence"] < 10 < -before["log_evidence"] / 10
    assert worker.metric("model_resets_total") == mistaken.metric("model_resets_total") == 0
    assert "op" in events("models_recalled")[0]["models"]


def test_a_reset_by_new_settings_is_counted(deploy):
    deployment, ticks = deploy(partitions=1, **USUAL), random_ticks(300, ["AAA", "BBB"])
    deployment.serve(ticks, "stop")
    worker = deployment.start(**MISTYPED)
    wait_until(lambda: worker.metric("model_resets_total", model="op") == 2, "the count")
    assert worker.metric("model_resets_total", model="counts") == 0


def test_revert_leaves_no_trace_of_a_mistaken_setting(deploy, state):
    deployment, ticks = deploy(partitions=1), random_ticks(400, ["AAA"])
    deployment.serve(ticks[:100], "stop")
    deployment.serve(ticks[100:200], "stop", tick_size=0.005)
    assert "earlier settings first" in state(deployment, "revert", "AAA")
    deployment.send(ticks[200:300])
    deployment.start()
    deployment.wait_answered()
    assert state(deployment, "revert", "--all") == "Reverted 1 symbol: AAA\n"
    deployment.send(ticks[300:])
    deployment.wait_answered()
    found, expected = (
        deployment.estimates(400),
        by_symbol(Engine(deployment.settings()).process(ticks).estimates()),
    )
    assert found["AAA"][299] != expected["AAA"][299]
    assert found["AAA"][300:] == expected["AAA"][300:]
