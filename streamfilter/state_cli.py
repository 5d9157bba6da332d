"""The `streamfilter state` commands."""

from __future__ import annotations

import asyncio
import sys
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from cyclopts import App, Parameter

from streamfilter.errors import StreamfilterError, printable

if TYPE_CHECKING:
    from streamfilter.service.commands.deployment import Deployment

Value = TypeVar("Value")
Symbols = Annotated[list[str] | None, Parameter(help="The symbols.")]
Every = Annotated[bool, Parameter(name="--all", help="Every symbol.")]

_NAMED = 10

state = App(name="state", help="See, export or change the state in Kafka. Workers may be running.")


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Where:
    """The deployment, as `run` is told it.

    Parameters
    ----------
    bootstrap
        Kafka brokers, as HOST:PORT. Otherwise 127.0.0.1:9092.
    config
        The workers' TOML file of settings.
    preset
        The workers' preset.
    group
        Otherwise streamfilter.
    input_topic
        Otherwise ticks.
    """

    bootstrap: str | None = None
    config: Path | None = None
    preset: str | None = None
    group: str | None = None
    input_topic: str | None = None

    def run(self, command: Callable[[Deployment], Awaitable[Value]]) -> Value:
        """Run a command against it."""
        from streamfilter.config.loading import load_settings
        from streamfilter.service import logs
        from streamfilter.service.commands.deployment import open_deployment

        service = {"bootstrap": self.bootstrap, "group": self.group, "input_topic": self.input_topic}
        settings = load_settings(self.config, preset=self.preset, service=service)
        logs.configure(settings.service)

        async def connected() -> Value:
            async with open_deployment(settings) as deployment:
                return await command(deployment)

        return asyncio.run(connected())


_DEFAULT = Where()


@state.command(name="list")
def list_symbols(
    *, as_json: Annotated[bool, Parameter(name="--json")] = False, where: Where = _DEFAULT
) -> None:
    """List the symbols: a table on a terminal, JSON lines in a pipe.

    Parameters
    ----------
    as_json
        Write JSON lines even on a terminal.
    """
    import msgspec
    from rich.console import Console

    from streamfilter.service.commands import reading

    listed = where.run(reading.list_symbols)
    if as_json or not sys.stdout.isatty():
        sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(listed))
    else:
        Console().print(reading.listing_table(listed))


@state.command
def export(symbol: Symbols = None, *, out: Path, where: Where = _DEFAULT) -> None:
    """Write the states of some symbols, or of all, for `replay --load-state` or `run --load-state`.

    Parameters
    ----------
    out
        The file.
    """
    from streamfilter.service.commands import reading

    count, offsets = where.run(lambda deployment: reading.export(deployment, symbol, out))
    print(printable(f"Wrote {count:,} symbol{'s' * (count != 1)} to {out}"))
    for partition, offset in offsets.items():
        print(f"Partition {partition} goes on at offset {offset}")


@state.command
def retire(symbol: Symbols = None, *, every: Every = False, where: Where = _DEFAULT) -> None:
    """Delete the state, the claim and the latest estimate of symbols that no longer trade."""
    from streamfilter.service.commands import editing

    chosen = _chosen(symbol, every)
    _tell("Retired", where.run(lambda deployment: editing.retire(deployment, chosen)))


@state.command
def reset(symbol: Symbols = None, *, every: Every = False, where: Where = _DEFAULT) -> None:
    """Delete the state of symbols, so that each begins again from its next tick, at seq 0."""
    from streamfilter.service.commands import editing

    chosen = _chosen(symbol, every)
    _tell("Reset", where.run(lambda deployment: editing.reset(deployment, chosen)))


@state.command
def revert(symbol: Symbols = None, *, every: Every = False, where: Where = _DEFAULT) -> None:
    """Undo what a change of settings did to symbols, once the workers have the earlier settings again."""
    from streamfilter.service.commands import editing

    chosen = _chosen(symbol, every)
    reverted = where.run(lambda deployment: editing.revert(deployment, chosen))
    _tell("Reverted", reverted)
    if incomplete := [symbol for symbol, whole in reverted.items() if not whole]:
        _tell("Retention has deleted the ticks since then, so seq goes back for", incomplete)


@state.command
def release(symbol: Symbols = None, *, every: Every = False, where: Where = _DEFAULT) -> None:
    """Let symbols move, with their state, to whichever partition has their next tick."""
    from streamfilter.service.commands import editing

    chosen = _chosen(symbol, every)
    _tell("Released", where.run(lambda deployment: editing.release(deployment, chosen)))


def _chosen(symbols: list[str] | None, every: bool) -> list[str] | None:
    if bool(symbols) == every:
        raise StreamfilterError("give either some symbols or --all")
    return symbols or None


def _tell(what: str, symbols: Collection[str]) -> None:
    named = f": {', '.join(symbols)}" if 0 < len(symbols) <= _NAMED else ""
    print(printable(f"{what} {len(symbols):,} symbol{'s' * (len(symbols) != 1)}{named}"))
