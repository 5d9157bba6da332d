"""Record what a release's worker leaves in Kafka when it crashes. A recording is never made again.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python -P make.py FOLDER

Everything imported here is the release's own, under the names that it had at 4baf424. FOLDER gets:

    ticks.jsonl        the input partition, from offset 0; the group has answered those before its offset
    state.msgpack      the committed records of the state partition, each as [offset, key, value]
    claims.msgpack     those of the claims topic
    group.json         the committed offset, its note, and the last `seq` published for each symbol
"""

import json
import signal
import sys
import tempfile
from pathlib import Path

import msgspec
from confluent_kafka import Consumer, TopicPartition
from tests.service.harness import Deployment

from deploy.kafka.broker import Broker, free_port
from streamfilter import Tick, load_settings, simulate

SYMBOLS = ("AAA", "BBB")
SAVED, ANSWERED, TOTAL = 500, 640, 800  # ticks of both symbols together


def simulated_ticks():
    ticks = []
    for symbol in SYMBOLS:
        columns = simulate(load_settings(), "fm", TOTAL // len(SYMBOLS), symbol=symbol).ticks
        rows = zip(*(columns[field].tolist() for field in ("ts", "price", "size")), strict=True)
        ticks += [Tick(symbol, *row) for row in rows]
    return sorted(ticks, key=lambda tick: tick.ts)


def serve(deployment, ticks):
    deployment.send(ticks)
    worker = deployment.start().wait_serving(1)
    deployment.wait_answered()
    return worker


def group_of(deployment):
    consumer = Consumer({**deployment.client, "group.id": deployment.group})
    (committed,) = consumer.committed([TopicPartition(deployment.topics.input, 0)], timeout=60)
    consumer.close()
    last = {symbol: json.loads(lines[-1])["seq"] for symbol, lines in deployment.estimates(ANSWERED).items()}
    return {"offset": committed.offset, "note": committed.metadata, "last_seq": last}


def record(deployment, folder):
    ticks = simulated_ticks()
    serve(deployment, ticks[:SAVED]).stop()
    serve(deployment, ticks[SAVED:ANSWERED]).crash()
    group = group_of(deployment)
    folder.mkdir()
    (folder / "ticks.jsonl").write_bytes(msgspec.json.Encoder().encode_lines(ticks))
    (folder / "group.json").write_text(json.dumps(group, indent=2) + "\n")
    for name in ("state", "claims"):
        messages = deployment.read(getattr(deployment.topics, name))
        records = [(each.offset(), each.key(), each.value()) for each in messages]
        (folder / f"{name}.msgpack").write_bytes(msgspec.msgpack.encode(records))


def main(folder):
    with tempfile.TemporaryDirectory() as scratch:
        broker = Broker(Path(scratch, "kafka"), free_port())
        broker.format()
        broker.start()
        try:
            service = {"snapshot_interval": 3600}
            deployment = Deployment(broker, Path(scratch), 1, plugins=[], models=None, service=service)
            record(deployment, folder)
            deployment.close()
        finally:
            broker.stop(signal.SIGKILL)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
