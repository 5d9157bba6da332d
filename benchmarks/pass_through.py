"""The peer of the service benchmark: aiokafka copies one topic to another, and does nothing else.

python -m benchmarks.pass_through BOOTSTRAP GROUP INPUT OUTPUT send|send_batch|bare

`send` and `send_batch` copy in transactions. `bare` has none, and waits for no receipt.
"""

import asyncio
import sys
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, ConsumerRecord

BATCH_BYTES = 512 * 1024  # as the worker's


async def send(producer: AIOKafkaProducer, topic: str, records: list[ConsumerRecord]) -> list[Any]:
    return [await producer.send(topic, each.value, each.key, each.partition) for each in records]


async def send_batch(producer: AIOKafkaProducer, topic: str, records: list[ConsumerRecord]) -> list[Any]:
    receipts, batch, partition = [], producer.create_batch(), records[0].partition
    for each in records:
        while batch.append(timestamp=each.timestamp, key=each.key, value=each.value) is None:
            receipts.append(await producer.send_batch(batch, topic, partition=partition))
            batch = producer.create_batch()
    return [*receipts, await producer.send_batch(batch, topic, partition=partition)]


async def copy(bootstrap: str, group: str, source: str, target: str, how: str) -> None:
    is_bare, write = how == "bare", send_batch if how == "send_batch" else send
    consumer = AIOKafkaConsumer(
        source,
        bootstrap_servers=bootstrap,
        group_id=group,
        enable_auto_commit=is_bare,
        auto_offset_reset="earliest",
        isolation_level="read_committed",
    )
    producer = AIOKafkaProducer(
        bootstrap_servers=bootstrap, transactional_id=None if is_bare else group, max_batch_size=BATCH_BYTES
    )
    async with consumer, producer:
        while True:
            fetched = await consumer.getmany(timeout_ms=200)
            if is_bare:
                for records in fetched.values():
                    await write(producer, target, records)
            elif fetched:
                async with producer.transaction():
                    receipts = []
                    for records in fetched.values():
                        receipts += await write(producer, target, records)
                    offsets = {place: records[-1].offset + 1 for place, records in fetched.items()}
                    await asyncio.gather(*receipts, producer.send_offsets_to_transaction(offsets, group))


if __name__ == "__main__":
    asyncio.run(copy(*sys.argv[1:]))
