"""The `replay publish` command."""

from __future__ import annotations

import asyncio
import math
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
from cyclopts import Parameter

from replay.reading import ReadOptions, read_ticks
from streamfilter.errors import InputError, printable
from streamfilter.messages import Tick

if TYPE_CHECKING:
    from replay.reading.chunks import Chunk
    from streamfilter.service.kafka.clients import Cluster

__all__ = ["publish"]

_BURST = 5000  # ticks sent before their receipts are awaited
_SHOWN_UNREAD = 5
_ENCODER = msgspec.json.Encoder()

Burst = tuple[float, dict[bytes, list[bytes]]]  # seconds after the start, and messages by key


def publish(
    files: Annotated[list[str], Parameter(allow_leading_hyphen=True, negative=())],
    /,
    *,
    bootstrap: str | None = None,
    topic: str | None = None,
    speed: float = math.inf,
    max_pause: float = 60.0,
    config: Path | None = None,
    reading: ReadOptions = ReadOptions(),  # noqa: B008
) -> None:
    """Feed a Kafka topic with trades from files, keyed by symbol.

    Parameters
    ----------
    files
        Files, folders or globs of trades; - is standard input.
    bootstrap
        Kafka brokers, as HOST:PORT. Otherwise 127.0.0.1:9092.
    topic
        Otherwise ticks.
    speed
        1 is the recorded pace and 60 an hour a minute; inf or 0 is flat out.
    max_pause
        The longest wait between two trades, in seconds, so that nights are skipped.
    config
        A TOML file, of which the [service] table is used.
    """
    from streamfilter.config.loading import load_settings
    from streamfilter.service import logs
    from streamfilter.service.kafka.clients import Cluster

    for flag, value in (("--speed", speed), ("--max-pause", max_pause)):
        if not value >= 0:
            raise InputError(f"{flag} must be zero or more, not {value}")
    service = load_settings(config, service={"bootstrap": bootstrap, "input_topic": topic}).service
    logs.configure(service)
    cluster = Cluster(service)
    with read_ticks(files, reading, _tell) as stream:
        sent = asyncio.run(_send(cluster, _bursts(_ticks(stream), speed or math.inf, max_pause)))
    _tell(f"published {sent:,} ticks to {service.input_topic}")


def _tell(line: str) -> None:
    print(printable(line), file=sys.stderr)


def _ticks(chunks: Iterable[Chunk]) -> Iterator[Tick]:
    import polars as pl

    unread = 0
    for chunk in chunks:
        for row in chunk.unread[: max(0, _SHOWN_UNREAD - unread)]:
            _tell(f"{row.file}, line {row.line}: {row.detail}")
        unread += len(chunk.unread)
        frame = chunk.frame.with_columns(pl.col("symbol").fill_null(""))
        # JSON has no infinity, which marks an unreadable number, but a tick's numbers may be strings.
        unreadable = [each.name for each in frame.select(pl.col(pl.Float64)) if each.is_infinite().any()]
        fields: dict[str, Any]
        for fields in frame.iter_rows(named=True):
            fields |= {name: "inf" for name in unreadable if fields[name] in (math.inf, -math.inf)}
            yield Tick(**fields)
    if unread:
        _tell(f"left out {unread:,} rows that are not trades")


def _bursts(ticks: Iterable[Tick], speed: float, max_pause: float) -> Iterator[Burst]:
    """Group the ticks that are due together: in the same millisecond, or already when they are read."""
    began, due, burst_due, latest = time.monotonic(), 0.0, 0.0, None
    burst: dict[bytes, list[bytes]] = {}
    size = 0
    for tick in ticks:
        ts = int(tick.ts)
        if latest is not None and ts > latest:
            due += min((ts - latest) / 1e9 / speed, max_pause)
        latest = max(ts, latest or ts)
        if size == _BURST or (size and due > burst_due + 0.001 and due > time.monotonic() - began):
            yield burst_due, burst
            burst, size = {}, 0
        burst_due = burst_due if size else due
        burst.setdefault(tick.symbol.encode(), []).append(_ENCODER.encode(tick))
        size += 1
    if size:
        yield burst_due, burst


async def _send(cluster: Cluster, bursts: Iterable[Burst]) -> int:
    from streamfilter.service.kafka.sending import delivered, send_keyed
    from streamfilter.service.kafka.topics import partition_count

    topic, sent = cluster.service.input_topic, 0
    async with cluster.explaining_failures(), cluster.producer() as producer:
        await partition_count(cluster, topic, create=True)
        began = time.monotonic()
        for due, messages in bursts:
            await asyncio.sleep(due - (time.monotonic() - began))
            records = [(key, value, None) for key, values in messages.items() for value in values]
            async with cluster.deadline():
                await delivered(await send_keyed(producer, topic, messages.keys(), records))
            sent += sum(map(len, messages.values()))
    return sent
