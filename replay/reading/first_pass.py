"""The first pass: reading every source into one external sort of trades and another of quotes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace

import polars as pl

from replay.reading.chunks import TICK_SCHEMA
from replay.reading.external_sort import ExternalSort
from replay.reading.fields.instruments import FilesApart
from replay.reading.fields.sizes import TOTAL, RunningTotal
from replay.reading.findings import Findings, RowFindings
from replay.reading.formats.detection import open_table
from replay.reading.formats.lobster import LobsterBook
from replay.reading.layouts import find_layout
from replay.reading.numbers import Numbers
from replay.reading.options import ReadOptions
from replay.reading.quotes import WholeQuotes
from replay.reading.rows import Rows
from replay.reading.selection import Selection, symbols_in
from replay.reading.sources import Source, open_sources
from replay.reading.tables import SAMPLE_ROWS, Table
from replay.reading.time.ordering import Ordering
from replay.reading.time.reversal import oldest_first
from replay.reading.vendors import CLEAN, LOBSTER, is_lobster_book
from replay.storage import locate
from streamfilter.errors import InputError, printable
from streamfilter.feeds import Kind

_FILES_NAMED_IN_A_NOTE = 3


@dataclass
class CollectedRows:
    """The rows of one kind, trades or quotes. Their `file` is a position in `FirstPass.files`."""

    sorter: ExternalSort = field(default_factory=ExternalSort)
    rows: int = 0
    schema: dict[str, pl.DataType] = field(default_factory=dict)
    symbols: set[str] = field(default_factory=set)
    names_symbols: bool = True
    local_zones: set[str | None] = field(default_factory=set)

    def add(self, rows: pl.DataFrame) -> None:
        self._widen(rows.schema)
        self.rows += rows.height
        self.sorter.add(rows)

    def findings(self) -> RowFindings:
        fields = {name: kind == pl.String for name, kind in self.schema.items()}
        return RowFindings(self.rows, fields, self.symbols, self.names_symbols, self.local_zones)

    def take_in(self, other: RowFindings) -> None:
        self._widen({name: pl.String() if text else TICK_SCHEMA[name] for name, text in other.fields.items()})
        self.rows += other.rows
        self.symbols |= other.symbols
        self.names_symbols &= other.names_symbols
        self.local_zones |= other.local_zones

    def _widen(self, schema: Mapping[str, pl.DataType]) -> None:
        for name, kind in schema.items():
            if name in TICK_SCHEMA and self.schema.get(name) != pl.String:
                self.schema[name] = kind


class FirstPass:
    """Reads files one at a time, and decides everything for each by itself."""

    def __init__(
        self, options: ReadOptions, note: Callable[[str], None], opened: Callable[[Rows], None]
    ) -> None:
        self.trades, self.quotes = CollectedRows(), CollectedRows()
        self.selection = Selection(options)
        self.files: list[str] = []
        self.has_quote_tables = False
        self.left_out = ""
        """The kinds of row that were not trades, in the last table that had any."""
        self._options = options
        self._opened = opened
        self.files_apart = FilesApart()
        self._tell = note
        self._told: Counter[str] = Counter()
        self._notes: list[tuple[str, str]] = []
        self._seen: set[str] = set()
        self._books: list[str] = []
        self._loose_books: set[str] = set()
        self._paired_books: set[str] = set()

    def gather(self, trade_paths: list[str], quote_paths: list[str]) -> None:
        """Read these files. The options are those that `find_inputs` gave with them."""
        for paths, quotes in ((quote_paths, True), (trade_paths, False)):
            for path in paths:
                for source in open_sources(path, self._options.max_expansion):
                    with _named(source.name):
                        self._read(path, source, quotes=quotes)

    def findings(self) -> Findings:
        """Return what was learned, for a first pass elsewhere that has not read these files."""
        return Findings(
            self.trades.findings(),
            self.quotes.findings(),
            self.files,
            self.selection.named,
            self.has_quote_tables,
            self.left_out,
            self._loose_books,
            self._paired_books,
            self._notes,
        )

    def take_in(self, other: Findings) -> None:
        """Go on as if the other's files had been read here, though their rows are not in the sorters."""
        self.trades.take_in(other.trades)
        self.quotes.take_in(other.quotes)
        self.files += other.files
        self.selection.named |= other.named
        self.has_quote_tables |= other.has_quote_tables
        self.left_out = other.left_out or self.left_out
        self._loose_books |= other.loose_books
        self._paired_books |= other.paired_books
        for name, message in other.notes:
            self._say(name, message)

    def close(self) -> None:
        self.trades.sorter.close()
        self.quotes.sorter.close()

    def conclude(self) -> None:
        """Refuse files that cannot be read together, and sum up the notes."""
        if not self._options.merge:
            self.files_apart.check()
        zones = [each.local_zones - {None} for each in (self.trades, self.quotes)]
        if all(zones) and zones[0] != zones[1] and not self._options.tz:
            raise InputError("the trades and the quotes would be read in different zones; pass --tz")
        if loose := sorted(self._loose_books - self._paired_books):
            raise InputError(
                f"{loose[0]} is a LOBSTER book file, but is not named after a message file beside it; "
                "pass its message file, and the book with --quotes"
            )
        for message, count in self._told.items():
            if count > _FILES_NAMED_IN_A_NOTE:
                self._tell(f"{count - _FILES_NAMED_IN_A_NOTE:,} more file(s): {message}")

    def _noter(self, name: str) -> Callable[[str], None]:
        """Return a function that tells each thing once for this file, and only for the first few files."""
        told = set()

        def note(message: str) -> None:
            if message not in told:
                told.add(message)
                self._notes.append((name, message))
                self._say(name, message)

        return note

    def _say(self, name: str, message: str) -> None:
        self._told[message] += 1
        if self._told[message] <= _FILES_NAMED_IN_A_NOTE:
            self._tell(f"{name}: {message}")

    def _read(self, path: str, source: Source, *, quotes: bool) -> None:
        if _identity(source) in self._seen:
            return None
        self._seen.add(_identity(source))
        note = self._noter(source.basename)
        with open_table(source, self._options, note) as table, ExitStack() as stack:
            if table is None or _is_empty(table):
                return note("has no rows")
            if (quotes or not self._options.columns) and is_lobster_book(table, self._options):
                return self._meet_book(path, source, quotes=quotes)
            options = _for_quotes(self._options, table) if quotes else self._options
            layout = find_layout(source.basename, table, options, quotes=quotes)
            rows = Rows(source.basename, table, layout, options, note)
            self._opened(rows)
            if quotes or layout.holds_quotes:
                self.has_quote_tables = True
                return self._add_quotes(rows, note)
            book = self._book_for(source, stack, note) if layout.feed is LOBSTER else None
            self.files.append(source.name)
            return self._add_trades(rows, book, note)

    def _meet_book(self, path: str, book: Source, *, quotes: bool) -> None:
        self._loose_books.add(_identity(book))
        if quotes:
            self._books.append(path)
        elif "orderbook" in book.basename:
            for messages in book.beside(book.basename.replace("orderbook", "message")):
                with _named(messages.name):
                    self._read(messages.name, messages, quotes=False)

    def _book_for(
        self, messages: Source, stack: ExitStack, note: Callable[[str], None]
    ) -> LobsterBook | None:
        name = messages.basename.replace("message", "orderbook")
        if len(self._books) == 1 and not self._paired_books:
            sources = open_sources(self._books[0], self._options.max_expansion)
        else:
            sources = messages.beside(name) if name != messages.basename else iter(())
        stack.callback(getattr(sources, "close", lambda: None))
        source = next(sources, None)
        if source is None:
            note("found no book file beside it, so the trades have no quotes; --quotes names one")
            return None
        table = stack.enter_context(open_table(source, self._options, note))
        if table is None or not is_lobster_book(table, self._options):
            raise InputError(f"{source.name} should be its book file, but does not have that layout")
        note(f"quotes are from {source.basename}")
        self._paired_books.add(_identity(source))
        return LobsterBook(source.name, table, Numbers(self._options.decimal, table.delimiter, note))

    def _add_trades(self, rows: Rows, book: LobsterBook | None, note: Callable[[str], None]) -> None:
        options, zone, ordering, kept = self._options, rows.layout.feed.zone, Ordering(), 0
        totals = RunningTotal(rows.table, rows.layout, note)
        own_quotes = _QuoteAdder(self.quotes, rows)
        self.trades.names_symbols &= rows.names_symbols
        if options.hours or options.start or options.end:
            note(f"--from, --to and --hours are in {options.tz or zone or 'UTC'}")
        for frame, quotes in oldest_first(rows.read(book), note):
            if options.limit and kept >= options.limit and not ordering.steps_back:
                note("read only as far as --limit needs, taking the rest to be later")
                break
            if not options.quotes:
                own_quotes.add(quotes)
            if frame.is_empty():
                continue
            frame = frame if rows.layout.feed is CLEAN else totals.trades(frame)
            frame = ordering.add(frame.drop(TOTAL, strict=False))
            frame = self.selection.keep(frame, zone, names_symbols=rows.names_symbols)
            kept += frame.height if self.selection.is_settled else 0
            if len(self.trades.symbols) < 2:
                self.trades.symbols.update(symbols_in(frame))
            self.trades.add(frame.with_columns(file=pl.lit(len(self.files) - 1, pl.UInt32)))
        self.trades.local_zones.add(rows.times.local_zone)
        self.files_apart.add(self.files[-1], rows.instruments.kept)
        totals.report()
        ordering.report(note)
        self._report_kinds(rows, own_quotes.count, note)

    def _report_kinds(self, rows: Rows, quotes: int, note: Callable[[str], None]) -> None:
        if others := rows.kinds.listing(Kind.OTHER):
            self.left_out = f"left out rows that are not trades: {others}; --trade-kinds names more that are"
            note(self.left_out)
        if withdrawn := rows.kinds.listing(Kind.CANCELLATION, Kind.CORRECTION):
            note(f"marked as cancellations or corrections, which the engine rejects: {withdrawn}")
        if named := rows.kinds.listing(Kind.QUOTE, Kind.BID, Kind.ASK):
            self.left_out = f"took rows for quotes: {named}; --trade-kinds names any that are trades"
            note(self.left_out)
        elif quotes:
            note(f"{quotes:,} row(s) that have a quote and no price are quotes")

    def _add_quotes(self, rows: Rows, note: Callable[[str], None]) -> None:
        adder = _QuoteAdder(self.quotes, rows)
        for _, quotes in oldest_first(rows.read(), note):
            adder.add(quotes)
        if not adder.count and not rows.layout.holds_quotes:
            raise InputError("no column for the bid or the ask, and no row that says it is a quote")
        self.quotes.local_zones.add(rows.times.local_zone)
        adder.ordering.report(note)


class _QuoteAdder:
    """Adds one table's quotes to those of all."""

    def __init__(self, collected: CollectedRows, rows: Rows) -> None:
        self._collected, self._names_symbols = collected, rows.names_symbols
        self._whole = WholeQuotes() if rows.layout.one_sided_quotes or not rows.layout.holds_quotes else None
        self.ordering = Ordering()
        self.count = 0

    def add(self, quotes: pl.DataFrame) -> None:
        if quotes.is_empty():
            return
        quotes = self.ordering.add(quotes)
        quotes = quotes.filter(pl.col("reason").is_null()) if "reason" in quotes else quotes
        self.count += quotes.height
        self._collected.names_symbols &= self._names_symbols
        self._collected.symbols.update(symbols_in(quotes))
        self._collected.add(self._whole.fill(quotes) if self._whole else quotes)


def _is_empty(table: Table) -> bool:
    if table.sample.is_empty() and any(block.cells.height for block in table.blocks({})):
        raise InputError(f"its first {SAMPLE_ROWS:,} rows are blank; remove them")
    return table.sample.is_empty()


def _identity(source: Source) -> str:
    return str(locate(source.name).resolve())


def _for_quotes(options: ReadOptions, table: Table) -> ReadOptions:
    """Keep of `--columns`, which describes the trades too, the names that the quotes have."""
    header = {name.lower() for name in table.header or ()}
    items = [
        item
        for item in (options.columns or "").split(",")
        if item.partition("=")[2].strip().lower() in header
    ]
    return replace(options, columns=options.quote_columns or ",".join(each for each in items if "=" in each))


@contextmanager
def _named(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, OSError, pl.exceptions.PolarsError) as error:
        message = (
            str(error) if isinstance(error, InputError) else f"cannot be read: {str(error).splitlines()[0]}"
        )
        raise InputError(
            printable(message if message.startswith(f"{name}: ") else f"{name}: {message}")
        ) from error
