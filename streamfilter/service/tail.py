"""Subscribe to estimates: a table of the latest on a terminal, or every one as JSON lines."""

from __future__ import annotations

import asyncio
import math
import sys
from collections.abc import AsyncGenerator, Collection, Mapping
from contextlib import aclosing, suppress
from typing import Any

import msgspec
from aiokafka import TopicPartition
from rich.console import Console
from rich.live import Live
from rich.table import Table

from streamfilter.messages import Estimate
from streamfilter.service.kafka.clients import Cluster
from streamfilter.service.kafka.topics import describe_topic
from streamfilter.text_table import text_table

_DECODER = msgspec.json.Decoder(dict[str, Any])
# What stands in for a field that the setting `fields` has left out.
_LEFT_OUT: dict[str, Any] = {
    **dict.fromkeys(("tick_size", "outcome", "forecast")),
    **{"price": math.nan, "log_score": 0.0, "models": {}, "log_bayes_factors": {}},
}
_MAX_PAIRS, _MAX_HORIZONS = 3, 2
_TABLE_MARGIN = 6  # lines of the screen that are not rows


async def print_lines(
    cluster: Cluster, symbols: Collection[str], from_beginning: bool, limit: int | None
) -> None:
    """Write each estimate as it was published, one to a line."""
    topic = cluster.service.output_topic
    async with (
        cluster.explaining_failures(),
        aclosing(_follow(cluster, topic, symbols, from_beginning)) as feed,
    ):
        async for values in feed:
            sys.stdout.buffer.writelines(value + b"\n" for value in values[:limit])
            sys.stdout.buffer.flush()
            if limit is not None and (limit := limit - len(values)) <= 0:
                return


async def show_table(cluster: Cluster, symbols: Collection[str]) -> None:
    """Keep a table of each symbol's latest estimate on the screen."""
    console = Console()
    latest: dict[str, Estimate] = {}
    compacted = cluster.service.publish_latest
    topic = cluster.service.topics.latest if compacted else cluster.service.output_topic
    async with cluster.explaining_failures(), aclosing(_follow(cluster, topic, symbols, compacted)) as feed:
        await anext(feed)
        with Live(console=console, get_renderable=lambda: table_of(dict(latest), console.height)):
            async for values in feed:
                for value in values:
                    with suppress(msgspec.DecodeError, UnicodeError):
                        estimate = msgspec.convert(_LEFT_OUT | _DECODER.decode(value), Estimate)
                        latest[estimate.symbol] = estimate


async def _follow(
    cluster: Cluster, topic: str, symbols: Collection[str], from_beginning: bool
) -> AsyncGenerator[list[bytes], None]:
    """Yield an empty list once subscribed, then the committed values as they come."""
    keys = {symbol.encode(errors="replace") for symbol in symbols}
    if not await describe_topic(cluster, topic):
        print(f"Waiting for a worker to create the topic {topic}", file=sys.stderr)
        from_beginning = True
    while not (partitions := len(await describe_topic(cluster, topic))):
        await asyncio.sleep(0.5)
    async with cluster.consumer(auto_offset_reset="earliest" if from_beginning else "latest") as consumer:
        consumer.assign([TopicPartition(topic, number) for number in range(partitions)])
        yield []
        while True:
            for records in (await consumer.getmany(timeout_ms=1000)).values():
                yield [each.value for each in records if each.value and (not keys or each.key in keys)]


def table_of(latest: Mapping[str, Estimate], height: int) -> Table:
    """Return the table of as many symbols as fit the screen, the busiest if not all."""
    busiest = sorted(latest.values(), key=lambda each: -each.seq)[: max(1, height - _TABLE_MARGIN)]
    # Each model against the next, since there is no room for every pair.
    chain: dict[str, str] = {}
    for pair in (pair for each in busiest for pair in each.log_bayes_factors):
        chain.setdefault(pair.partition("/")[0], pair)
    pairs = list(chain.values())[:_MAX_PAIRS]
    horizons = sorted({horizon for each in busiest for horizon in each.volatility or ()}, key=int)[
        :_MAX_HORIZONS
    ]
    caption = "down, same, up: the next price" + ("; a/b: lead of a, in nats" if pairs else "")
    if len(busiest) < len(latest):
        caption += f"; {len(latest) - len(busiest):,} more symbols"
    moves = (f"sd {horizon}s" for horizon in horizons)
    headings = ("symbol", "trades", "price", "value", "± sd", *moves, "down", "same", "up", *pairs)
    rows = (_cells(estimate, horizons, pairs) for estimate in sorted(busiest, key=lambda each: each.symbol))
    return text_table(headings, rows, caption=caption if latest else "Waiting for estimates", live=True)


def _cells(estimate: Estimate, horizons: list[str], pairs: list[str]) -> list[str]:
    cells = [
        estimate.symbol,
        f"{estimate.seq + 1:,}",
        "" if math.isnan(estimate.price) else f"{estimate.price:.10g}",
    ]
    filtered = (each.state["value"] for each in estimate.models.values() if "value" in each.state)
    value = estimate.value or next(filtered, None)
    cells += [f"{value.mean:.7g}", f"{value.sd:.2g}"] if value else ["", ""]
    volatility = estimate.volatility or {}
    cells += [f"{volatility[horizon]:.3g}" if horizon in volatility else "" for horizon in horizons]
    if forecast := estimate.forecast:
        middle = len(forecast) // 2
        cells += [
            f"{share:.1%}"
            for share in (sum(forecast[:middle]), forecast[middle], sum(forecast[middle + 1 :]))
        ]
    else:
        cells += ["", "", ""]
    factors = estimate.log_bayes_factors
    return cells + [f"{factors[pair]:+,.1f}" if pair in factors else "" for pair in pairs]
