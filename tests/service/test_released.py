"""What released workers left in Kafka. `tests/state/released/kafka/make.py` describes the recordings."""

import hashlib
import json

import msgspec
import pytest

from streamfilter import Engine, load_settings
from streamfilter.messages import decode_tick
from streamfilter.service.recovery import recorded_settings
from streamfilter.service.recovery.checkpoint import COPIES, Checkpoint, symbol_name, unpack
from streamfilter.state.snapshot import decode_state, encode_state
from tests.support.kafka import PATIENCE, ROOT, by_symbol

pytestmark = pytest.mark.xdist_group("kafka")


class Recording:
    def __init__(self, release):
        folder = ROOT / "tests/state/released/kafka" / release
        self.ticks = [decode_tick(line) for line in (folder / "ticks.jsonl").read_bytes().splitlines()]
        self.state = msgspec.msgpack.decode((folder / "state.msgpack").read_bytes())
        self.claims = msgspec.msgpack.decode((folder / "claims.msgpack").read_bytes())
        group = json.loads((folder / "group.json").read_text())
        self.offset, self.note, self.last_seq = group["offset"], group["note"], group["last_seq"]
        self._values = {key: value for _, key, value in self.state}
        self.checkpoint = Checkpoint.decode(self.content(COPIES[0]))
        self.settings = self.content(f"settings/{self.checkpoint.settings.slot}")

    def content(self, name):
        return unpack(name, self._values)

    def lay_onto(self, deployment):
        deployment.send(self.ticks[: self.offset])
        lay_records(deployment, deployment.topics.state, self.state)
        lay_records(deployment, deployment.topics.claims, self.claims)
        deployment.commit_offset(self.offset, self.note)


def lay_records(deployment, topic, records):
    """Put each record at its old offset. Filler stands where the markers of transactions were."""
    deployment.create_topic(topic, **{"cleanup.policy": "compact"})
    by_offset = {offset: (value, key) for offset, key, value in records}
    for offset in range(max(by_offset) + 1):
        deployment.producer.produce(topic, *by_offset.get(offset, (b"", b"filler")))
    assert deployment.producer.flush(PATIENCE) == 0


@pytest.fixture(params=["4baf424"])
def recording(request):
    return Recording(request.param)


def test_a_worker_carries_on_where_a_released_one_crashed(recording, deploy, events):
    deployment = deploy(partitions=1, plugins=[], models=None)
    recording.lay_onto(deployment)
    saved_at, unanswered = recording.checkpoint.offset, recording.ticks[recording.offset :]
    deployment.send(unanswered)
    worker = deployment.start().wait_serving(1)
    deployment.wait_answered()

    # A model that the preset has gained joins at the first tick that had not been answered.
    former, engine = (
        Engine(recorded_settings.recall_settings(recording.settings)),
        Engine(deployment.settings()),
    )
    for symbol, (newest, *_) in recording.checkpoint.symbols.items():
        assert former.restore(recording.content(symbol_name(symbol, newest.slot))).started_afresh == []
    former.process(recording.ticks[saved_at : recording.offset])
    for symbol in former.symbols:
        assert engine.restore(former.snapshot(symbol)).started_afresh == []
    published = deployment.estimates(len(unanswered))
    assert published == by_symbol(engine.process(unanswered).estimates())

    for symbol, last in recording.last_seq.items():
        estimates = [json.loads(line) for line in published[symbol]]
        times = [tick.ts for tick in unanswered if tick.symbol == symbol]
        assert [(each["seq"], each["ts"]) for each in estimates] == list(enumerate(times, last + 1))
        assert {
            each["models"][name].get("since", 0) for each in estimates for name in former.settings.models
        } == {0}
    assert events("restored")[0]["recomputed"] == recording.offset - saved_at > 0
    assert events("models_afresh") == events("rebuilding") == []
    assert worker.metric("damaged_snapshots_total") == worker.metric("model_resets_total") == 0
    assert len(deployment.read(deployment.topics.claims)) == recording.claims[-1][0] + 1


def test_released_settings_are_recalled(recording):
    content = recording.settings
    assert hashlib.sha256(content).hexdigest() == recording.checkpoint.settings_digest
    assert list(recorded_settings.recall_settings(content).models) == list(decode_state(content)["models"])


def test_a_new_format_of_snapshots_is_not_a_change_of_settings():
    recorded = recorded_settings.record_settings(load_settings())
    as_first_released = encode_state(decode_state(recorded.content), version=1)
    assert as_first_released != recorded.content
    assert recorded.digest == hashlib.sha256(as_first_released).hexdigest()
