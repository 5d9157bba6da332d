"""The peer of the service benchmark: aiokafka copies one topic to another in transactions, and nothing else.

python -m benchmarks.pass_through BOOTSTRAP GROUP INPUT OUTPUT send|send_batch
"""

import asyncio
import sys

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer

from streamfilter.service.kafka.clients import BATCH_BYTES
from streamfilter.service.kafka.sending import send


async def copy(bootstrap: str, group: str, source: str, target: str, how: str) -> None:
    consumer = AIOKafkaConsumer(
        source,
        bootstrap_servers=bootstrap,
        group_id=group,
        enable_auto_commit=False,
        auto_offset_reset="earliest",
        isolation_level="read_committed",
    )
    producer = AIOKafkaProducer(
        bootstrap_servers=bootstrap, transactional_id=group, max_batch_size=BATCH_BYTES
    )
    async with consumer, producer:
        while True:
            fetched = await consumer.getmany(timeout_ms=200)
            if not fetched:
                continue
            async with producer.transaction():
                receipts = []
                for place, records in fetched.items():
                    if how == "send_batch":
                        copies = ((record.key, record.value, None) for record in records)
                        receipts += [
                            each.written for each in await send(producer, target, place.partition, copies)
                        ]
                    else:
                        receipts += [
                            await producer.send(target, each.value, each.key, place.partition)
                            for each in records
                        ]
                offsets = {place: records[-1].offset + 1 for place, records in fetched.items()}
                await asyncio.gather(*receipts, producer.send_offsets_to_transaction(offsets, group))


if __name__ == "__main__":
    asyncio.run(copy(*sys.argv[1:]))
