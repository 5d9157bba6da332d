"""What remains to be computed, and the removal of what no longer follows from the sources.

A checkpoint's name is a digest of the settings and of all the symbol's rows up to that day. It is
therefore found again exactly when nothing before it has changed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from replay.cluster.folder import CHECKPOINTS, ESTIMATES, RECORDS, REJECTS, digest, file_stem, partition
from replay.cluster.session import Session
from replay.cluster.symbol_days import Step

# Besides a symbol's last two. The one before the last serves when the next file adds to the last day.
KEPT_EVERY = 20


@dataclass
class Chain:
    """A symbol's days, and how far they have been run."""

    symbol: str
    checkpoint: str | None  # the latest
    date: str = ""  # of that checkpoint
    days_left: int = 0
    trades_left: int = 0
    redone: bool = False  # whether results are being replaced

    def advance(self, step: Step) -> None:
        self.checkpoint, self.date = step.after, step.day.date
        self.days_left -= 1
        self.trades_left -= step.day.rows


def first_checkpoint(basis: str, symbol: str) -> str:
    """Return the name of the checkpoint that `--load-state` gives a symbol."""
    return f"{file_stem(symbol)}.loaded.{basis}"


class Plan:
    """The chain of each symbol, from its latest checkpoint that still holds."""

    def __init__(self, session: Session, loaded: list[str]) -> None:
        self._session, self._basis = session, session.basis
        self._loaded = {symbol: first_checkpoint(self._basis, symbol) for symbol in loaded}
        self._dates = session.catalogue.dates()
        self.chains = {
            symbol: Chain(symbol, self._loaded.get(symbol)) for symbol in (*session.symbols, *loaded)
        }
        stored, gaps = session.folder.names(CHECKPOINTS), self._first_gaps()
        valid = set(self._loaded.values())
        for chain in self.chains.values():
            valid.update(self._resume(chain, stored, gaps.get(chain.symbol)))
        self._invalid = stored - valid
        stems = {name.partition(".")[0] for name in self._invalid}
        for chain in self.chains.values():
            chain.redone = file_stem(chain.symbol) in stems

    def steps_left(self, symbol: str) -> Iterator[Step]:
        done = self.chains[symbol].date
        return (step for step in self._steps(symbol) if step.day.date > done)

    def _steps(self, symbol: str) -> Iterator[Step]:
        stem, key, obsolete, before = file_stem(symbol), self._basis, None, self._loaded.get(symbol)
        for number, day in enumerate(self._session.catalogue.days(symbol)):
            key = digest(key, day.digest)
            step = Step(day, before, f"{stem}.{day.date}.{key}", obsolete)
            yield step
            obsolete, before = before if number % KEPT_EVERY else None, step.after

    def _first_gaps(self) -> dict[str, str]:
        """Return each symbol's first day whose files are not there."""
        folder, gaps = self._session.folder, dict[str, str]()
        for date in self._dates:
            estimates, records = (folder.names(partition(table, date)) for table in (ESTIMATES, RECORDS))
            for symbol in self._session.catalogue.symbols_on(date):
                if (stem := file_stem(symbol)) not in records or f"{stem}.parquet" not in estimates:
                    gaps.setdefault(symbol, date)
        return gaps

    def _resume(self, chain: Chain, stored: set[str], gap: str | None) -> Iterator[str]:
        """Move the chain to its latest checkpoint, and yield all its checkpoints that hold."""
        for step in self._steps(chain.symbol):
            chain.days_left += 1
            chain.trades_left += step.day.rows
            if step.after in stored and (gap is None or step.day.date < gap):
                chain.checkpoint, chain.date = step.after, step.day.date
                chain.days_left = chain.trades_left = 0
                yield step.after

    def done_on(self, date: str) -> list[str]:
        """Return the symbols whose results for this date are there."""
        return [each for each in self._session.catalogue.symbols_on(date) if self.chains[each].date >= date]

    def remove_stale(self) -> None:
        """Remove whatever lies beyond the chains, so that old and new results are never there together."""
        folder = self._session.folder
        # Checkpoints go first: one that outlived its estimates would vouch for those that replace them.
        folder.remove(f"{CHECKPOINTS}/{name}" for name in self._invalid)
        for table, suffix in ((ESTIMATES, ".parquet"), (RECORDS, ""), (REJECTS, None)):
            for name in folder.names(table):
                date = name.removeprefix("date=")
                if date == name:
                    continue
                done = self.done_on(date)
                if suffix is None:
                    is_whole = len(done) == len(self._session.catalogue.symbols_on(date))
                    if not is_whole or date not in self._dates:
                        folder.remove_folder(f"{table}/{name}")
                elif done:
                    folder.keep_only(f"{table}/{name}", {file_stem(symbol) + suffix for symbol in done})
                else:
                    folder.remove_folder(f"{table}/{name}")

    def day_digests(self) -> dict[str, str]:
        """Return for each date a digest of all that has been computed for it."""
        found = {date: self._session.catalogue.unread_on(date)[1] for date in self._dates}
        for symbol in sorted(self._session.symbols):
            for step in self._steps(symbol):
                if step.day.date <= self.chains[symbol].date:
                    found[step.day.date] = digest(found[step.day.date], step.after)
        return {date: digest(self._basis, each) for date, each in found.items()}
