"""`state list` and `state export`, which only read."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Collection, Iterator
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import msgspec
from rich.table import Table

from streamfilter.errors import StreamfilterError
from streamfilter.service.commands.deployment import Deployment, persistently, snapshots
from streamfilter.service.recovery.checkpoint import JOURNAL
from streamfilter.state.state_file import write_states
from streamfilter.text_table import text_table


class Listed(msgspec.Struct):
    """One symbol."""

    symbol: str
    partition: int | None
    status: str  # active, idle or released
    trades: int | None  # that are saved
    unsaved_ticks: int
    last_tick: datetime | None  # when it was answered
    snapshot_bytes: int
    earlier_settings: int  # under how many a snapshot is kept


async def list_symbols(deployment: Deployment) -> list[Listed]:
    """Return every symbol that has a state."""
    listed = [
        Listed(symbol, None, "released", each.version.trades, 0, None, each.version.size, 0)
        for symbol, each in deployment.claims.released.items()
    ]
    for partition in deployment.partitions:
        listed += await persistently(partial(_list_partition, deployment, partition))
    return sorted(listed, key=lambda each: each.symbol)


async def _list_partition(deployment: Deployment, partition: int) -> list[Listed]:
    restore, shard = await deployment.view(partition)
    checkpoint, unsaved, listed = shard.checkpoint, await restore.unsaved_ticks(shard), []
    for symbol in deployment.own_symbols(shard):
        versions, traded = checkpoint.symbols[symbol], checkpoint.traded[symbol]
        snapshot = next(each for each in versions if each.slot != JOURNAL)
        idle = time.time() - traded > deployment.resources.service.idle_timeout
        listed.append(
            Listed(
                symbol,
                partition,
                "idle" if idle else "active",
                0 if versions[0].is_empty else versions[0].trades,
                versions[0].uncounted + unsaved[symbol],
                datetime.fromtimestamp(round(traded), UTC),
                0 if snapshot.is_empty else snapshot.size,
                len(checkpoint.kept.get(symbol, ())),
            )
        )
    return listed


def listing_table(listed: Collection[Listed]) -> Table:
    """Return the list for a terminal."""
    headings = (
        "symbol",
        "partition",
        "status",
        "saved trades",
        "ticks since",
        "last tick, UTC",
        "kB",
        "kept",
    )
    rows = (
        (
            each.symbol,
            "" if each.partition is None else str(each.partition),
            each.status,
            "" if each.trades is None else f"{each.trades:,}",
            f"{each.unsaved_ticks:,}",
            f"{each.last_tick:%Y-%m-%d %H:%M}" if each.last_tick else "",
            f"{each.snapshot_bytes / 1000:,.0f}",
            str(each.earlier_settings),
        )
        for each in listed
    )
    return text_table(headings, rows, compact=True)


async def export(
    deployment: Deployment, symbols: Collection[str] | None, out: Path
) -> tuple[int, dict[int, int]]:
    """Write a state file. Return how many symbols it has, and each partition's first offset that it lacks."""
    wanted, offsets = await deployment.whereabouts(symbols), {}
    places: dict[str, tuple[int, int]] = {}

    def keep(symbol: str, snapshot: bytes) -> None:
        places[symbol] = (spool.tell(), spool.write(snapshot))

    async def read(partition: int) -> None:
        restore, shard = await deployment.view(partition)
        offsets[partition] = shard.position.offset
        own = [symbol for symbol in deployment.own_symbols(shard) if symbols is None or symbol in wanted]
        async for symbol, snapshot, _ in snapshots(restore, shard, own):
            keep(symbol, snapshot)

    def kept() -> Iterator[bytes]:
        for _, (start, length) in sorted(places.items()):
            spool.seek(start)
            yield spool.read(length)

    with tempfile.TemporaryFile() as spool:
        for partition in deployment.partitions:
            await persistently(partial(read, partition))
        # A symbol that has moved meanwhile may have been in neither partition when that was read.
        await deployment.claims.read(deployment.resources.cluster, deployment.client)
        for symbol in wanted.keys() - places.keys():
            if symbol in deployment.claims.released:
                keep(symbol, await deployment.released_snapshot(symbol))
            elif (owner := deployment.claims.owner(symbol)) not in (None, *wanted[symbol][-1:]):
                raise StreamfilterError(f"{symbol!r} has just moved to partition {owner}; export again")
        write_states(out, kept())
    return len(places), offsets
