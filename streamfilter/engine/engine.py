"""The engine: a pure function of settings and ticks.

A symbol's estimates are the same to the bit, on one machine, whatever the sizes of the batches, the other
symbols, or a snapshot and restore on the way.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from streamfilter.config.loading import load_settings
from streamfilter.config.settings import Settings
from streamfilter.engine.member import Member
from streamfilter.engine.results import Reject, Result, Timer
from streamfilter.engine.summary import summarise
from streamfilter.engine.symbol import SYMBOL_LAYOUT, SymbolEngine
from streamfilter.errors import DamagedSnapshotError
from streamfilter.messages import MAX_SYMBOL_LENGTH, Tick
from streamfilter.models.base import Health, Model
from streamfilter.state.layout import read_fields
from streamfilter.state.snapshot import decode_symbol, encode_state
from streamfilter.ticks import TickBatch


class Restored(NamedTuple):
    """What became of a snapshot."""

    symbol: str
    trades: int
    started_afresh: list[str]  # models that the user has added or changed; not those that a preset has gained


class Engine:
    """Runs the configured models on any number of symbols.

    With a `timer` such as `time.perf_counter`, each result says how long each model took. Beyond
    `max_symbols`, the ticks of further symbols are rejected. With `keeps_trades`, every run of a result
    has the trades as the models saw them, and short batches are slower. Use an engine from one thread at
    a time.
    """

    def __init__(
        self,
        settings: Settings | None = None,
        *,
        timer: Timer | None = None,
        max_symbols: int | None = None,
        keeps_trades: bool = False,
    ) -> None:
        self.settings = settings or load_settings()
        self._timer, self._max_symbols = timer, max_symbols
        self._symbols: dict[str, SymbolEngine] = {}
        self._keeps_trades = keeps_trades
        self._read = 0
        self._rejected: Counter[str] = Counter()

    @property
    def symbols(self) -> list[str]:
        """The symbols that have had a trade accepted."""
        return list(self._symbols)

    def __contains__(self, symbol: str) -> bool:
        return symbol in self._symbols

    def trades(self, symbol: str) -> int:
        """Return how many of a symbol's ticks have been accepted, which is its next `seq`."""
        return self._symbols[symbol].tape.accepted if symbol in self._symbols else 0

    def process(self, ticks: TickBatch | Sequence[Tick] | Mapping[str, Any]) -> Result:
        """Learn from the next ticks: a list of `Tick`, or columns such as a data frame's."""
        if not isinstance(ticks, TickBatch):
            ticks = (
                TickBatch.from_ticks(ticks) if isinstance(ticks, Sequence) else TickBatch.from_columns(ticks)
            )
        result = Result()
        self._process(ticks, 0, len(ticks), result)
        result.rejects.sort()
        self._read += len(ticks)
        for reject in result.rejects:
            self._rejected[reject.reason] += 1
        return result

    def _process(self, batch: TickBatch, start: int, stop: int, result: Result) -> None:
        groups = _by_symbol(batch, start, stop)
        room = len(groups) if self._max_symbols is None else self._max_symbols - len(self._symbols)
        if 0 < room < len(groups) and room < len(groups.keys() - self._symbols.keys()):
            # The last places go to the first trades accepted, however the ticks are batched.
            self._process(batch, start, (start + stop) // 2, result)
            self._process(batch, (start + stop) // 2, stop, result)
            return
        for symbol, places in groups.items():
            engine = self._symbols.get(symbol)
            if engine is None and (refusal := self._refusal(symbol, room)):
                result.rejects += [Reject(place, symbol[:MAX_SYMBOL_LENGTH], *refusal) for place in places]
                continue
            engine = engine or self._new_symbol(symbol)
            engine.process(batch, places, result, self._keeps_trades)
            if engine.tape.accepted:
                self._symbols[symbol] = engine

    def _refusal(self, symbol: str, room: int) -> tuple[str, str] | None:
        if not symbol.strip() or len(symbol) > MAX_SYMBOL_LENGTH or not symbol.isprintable():
            return "bad_symbol", f"a symbol is 1 to {MAX_SYMBOL_LENGTH} printable characters"
        if room <= 0:
            return "too_many_symbols", f"the limit is {self._max_symbols} symbols"
        return None

    def _new_symbol(self, symbol: str) -> SymbolEngine:
        return SymbolEngine(symbol, self.settings.for_symbol(symbol), self._timer)

    def summary(self) -> dict[str, Any]:
        """Return the counts of the ticks that this engine has read, and each symbol as of its last trade."""
        return {
            "read": self._read,
            "accepted": self._read - self._rejected.total(),
            "rejected": dict(self._rejected),
            "symbols": {symbol: summarise(engine) for symbol, engine in self._symbols.items()},
        }

    def health(self, symbol: str) -> dict[str, Health]:
        """Return the diagnostics of each of a symbol's models."""
        return {name: each.health() for name, each in self._members(symbol).items()}

    def models(self, symbol: str) -> dict[str, Model]:
        """Return a symbol's models, but for any that has failed. Ask them things, but do not update them."""
        return {name: each.model for name, each in self._members(symbol).items() if not each.faulty}

    def _members(self, symbol: str) -> dict[str, Member]:
        engine = self._symbols[symbol]
        return engine.models.members if engine.started else {}

    def snapshot(self, symbol: str) -> bytes:
        """Return everything that is known about a symbol."""
        return encode_state(self._symbols[symbol].save())

    def restore(self, snapshot: bytes) -> Restored:
        """Continue a symbol from its snapshot. On a `SnapshotError` the engine is as it was."""
        saved = read_fields(SYMBOL_LAYOUT, decode_symbol(snapshot), {})
        try:
            engine = self._new_symbol(saved["symbol"])
            afresh = engine.load(saved)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise DamagedSnapshotError(f"the snapshot is incomplete: {error!r}") from None
        self._symbols[engine.symbol] = engine
        return Restored(engine.symbol, engine.tape.accepted, afresh)

    def recall(self, earlier: bytes, models: Collection[str]) -> list[str]:
        """Put back these models of a symbol as an earlier snapshot has them, and return those that it could.

        It is for models that `restore` has just started afresh, since their settings had changed and have now
        changed back. They have not learnt from the trades in between.
        """
        saved = read_fields(SYMBOL_LAYOUT, decode_symbol(earlier), {})
        engine = self._symbols[saved["symbol"]]
        return engine.recall(saved["models"], models) if engine.started and saved["models"] else []

    def forget(self, symbol: str) -> None:
        """Free a symbol's memory. Unless it is restored first, its next tick begins a new symbol."""
        self._symbols.pop(symbol, None)


def _by_symbol(batch: TickBatch, start: int, stop: int) -> dict[str, list[int]]:
    """Return the places of each symbol's ticks."""
    groups: dict[str, list[int]] = defaultdict(list)
    for place, index in enumerate(batch.symbol_index[start:stop].tolist(), start):
        groups[batch.symbols[index]].append(place)
    return groups
