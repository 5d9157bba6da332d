"""Which rows are trades. Every column that has no other job is watched for values that say otherwise."""

from __future__ import annotations

import re
import shlex
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import polars as pl

from replay.reading.columns import NAMES_KIND, NAMES_STATUS, VENUES, plain
from replay.reading.fields import kind_words
from replay.reading.fields.kind_words import mentions_trade, plain_kind, withdrawal, words_in
from replay.reading.numbers import ABSENT
from replay.reading.options import ReadOptions
from replay.reading.tables import TRUTHS, Table, as_text, code, distinct, mapped, words
from replay.reading.vendors import CLEAN, Layout
from streamfilter.errors import InputError
from streamfilter.feeds import Kind

# A column with more values than these does not give the kind of row, and is not searched for cancellations.
_MOST_KINDS, _MOST_VALUES = 32, 5000
_VALUES_SHOWN = 8
Meaning = Callable[[str], Kind | None]


class Kinds:
    """Judges one table's rows, and counts them by the values that decided."""

    def __init__(self, table: Table, layout: Layout, options: ReadOptions) -> None:
        self._table, self._layout = table, layout
        self._more = {code(each.strip()) for each in (options.trade_kinds or "").split(",")} - {""}
        self._fixed: dict[str, Meaning] = {}
        self._watched: dict[str, _Watched] = {}
        self.counts: Counter[tuple[str, str, Kind]] = Counter()
        """Rows by column, value and kind."""
        if not layout.holds_quotes:
            self._choose_columns()

    def of(self, cells: pl.DataFrame, *, count: bool = True) -> pl.Series | None:
        """Return each row's `Kind`, or None if all are trades."""
        kinds = None
        for column in [
            *self._fixed,
            *sorted(self._watched, key=lambda each: not self._watched[each].is_named),
        ]:
            # What a column holds in a quote or an order says nothing about the trades.
            undecided = cells[column] if kinds is None else cells[column].filter(kinds < Kind.QUOTE)
            values = as_text(distinct(undecided)).drop_nulls()
            if values.len() > _MOST_VALUES and column in self._watched:
                del self._watched[column]
                continue
            meanings = self._meanings(column, [value for value in values if value.lower() not in ABSENT])
            if any(meanings.values()):
                said = mapped(cells[column], meanings.get, pl.UInt8()).fill_null(0)
                kinds = said if kinds is None else said.zip_with((said > kinds) & (kinds < Kind.QUOTE), kinds)
            elif column in self._watched and not self._watched[column].gives_kinds:
                continue
            if count:
                self._count(column, undecided, meanings)
        return kinds

    @property
    def columns(self) -> set[str]:
        """The columns that have said what a row is."""
        return {*self._layout.kinds, *(column for column, _, _ in self.counts)}

    def leave_out(self, column: str, value: str, rows: int) -> None:
        """Count rows that something other than a word has shown to be no trades."""
        self.counts[column, value, Kind.OTHER] += rows

    def listing(self, *kinds: Kind) -> str:
        """List the commonest values of these kinds, each with its number of rows."""
        counts = sorted(self.counts.items(), key=lambda item: (-item[1], item[0]))
        found = [(key, rows) for key, rows in counts if key[2] in kinds]
        shown = (
            f"{self._table.label(key[0])}={key[1][:30]} ({rows:,})" for key, rows in found[:_VALUES_SHOWN]
        )
        return ", ".join(shown) + (", …" if len(found) > _VALUES_SHOWN else "")

    def _count(self, column: str, cells: pl.Series, meanings: dict[str, Kind]) -> None:
        counts = cells.value_counts()
        for value, rows in zip(as_text(counts[column]), counts["count"], strict=True):
            if value in meanings:
                self.counts[column, value, meanings[value]] += rows

    def _choose_columns(self) -> None:
        table, layout, roles = self._table, self._layout, self._layout.roles
        judges = "event" in roles or "event" not in layout.chosen
        for column, codes in layout.kinds.items() if judges else ():
            self._fixed[column] = lambda value, codes=codes: codes.get(code(value))  # type: ignore[misc]
        # What a vendor calls type, when it has described no such field, is not the kind of row.
        by_name = judges and not layout.kinds and "event" not in layout.feed.fields
        spare = (
            ("event", "cancelled") if layout.feed is CLEAN else ("event", "cancelled", "side", "condition")
        )
        for column in [*layout.unused(table), *(roles[role] for role in spare if role in roles)]:
            name, cells = table.name(column), table.sample[column]
            is_chosen = column == roles.get("event") and "event" in layout.chosen
            is_named = is_chosen or (by_name and bool(NAMES_KIND.fullmatch(plain(name))))
            if by_name and not is_named and "id" not in roles and column not in roles.values():
                is_named = _may_hold_words(cells) and kind_words.are_kinds(words(cells), plain(name))
            flag = _flag("cancelled" if column == roles.get("cancelled") else name)
            if column in self._fixed:
                continue
            if flag and not is_named and ("cancelled" in roles or "cancelled" not in layout.chosen):
                self._fixed[column] = flag
            elif is_named or _may_hold_words(cells):
                self._watched[column] = _Watched(
                    self._more,
                    judges=judges and plain(name) not in VENUES,
                    is_named=is_named,
                    are_trades=_has_trade_ids(table, layout) and not NAMES_STATUS.fullmatch(plain(name)),
                    user_says=is_chosen and bool(self._more),
                    cancels="cancelled" in roles or "cancelled" not in layout.chosen,
                )

    def _meanings(self, column: str, values: list[str]) -> dict[str, Kind]:
        if column in self._fixed:
            meanings = {value: self._fixed[column](value) for value in values}
            return {
                value: Kind.TRADE if code(value) in self._more else Kind.OTHER if kind is None else kind
                for value, kind in meanings.items()
            }
        if doubtful := self._watched[column].learn(values):
            rows = Counter(as_text(self._table.sample[column]))
            doubtful.sort(key=lambda value: (not mentions_trade(value), -rows[value]))
            name, example = self._table.reference(column), shlex.quote(doubtful[0][:100])
            raise InputError(
                f"{name} seems to give the kind of row, and it is not known which of "
                f"{', '.join(each[:20] for each in doubtful[:_VALUES_SHOWN])} mean a trade; name those, "
                f"as in {self._layout.advice(f'event={name}')} --trade-kinds {example}, "
                f"or pass {self._layout.advice('event=-')} if all do"
            )
        return {value: self._watched[column].meaning(value) for value in values}


@dataclass
class _Watched:
    """A column whose values are judged by what feeds in general mean by them."""

    more: set[str]  # the user's own words for a trade
    judges: bool
    cancels: bool
    is_named: bool  # its name says that it gives the kind of row
    are_trades: bool  # the table shows in another way that its rows are trades
    user_says: bool  # which of its values are trades
    names_trades: bool = False  # one of its values is a word for a trade, so the others are not trades
    initials: dict[str, Kind] = field(default_factory=dict)
    passed: set[str] = field(default_factory=set)

    @property
    def gives_kinds(self) -> bool:
        return self.is_named or self.names_trades

    def learn(self, values: list[str]) -> list[str]:
        """Take a block's values. If they leave it unknown which rows are trades, return those in doubt."""
        if not self.judges or (len(values) > _MOST_KINDS and not self.is_named):
            return []
        codes = set(map(code, values))
        self.user_says |= self.is_named and bool(codes & self.more)
        if "t" in codes and (self.is_named or codes in ({*"tq"}, {*"tba"}, {*"tqba"})):
            self.initials |= kind_words.INITIALS
        if self.initials and codes >= kind_words.BOOK_INITIALS.keys():
            self.initials |= kind_words.BOOK_INITIALS
        self.names_trades |= bool(self.initials) or any(
            plain_kind(each) == Kind.TRADE
            or (self.is_named and mentions_trade(each) and not withdrawal(each))
            for each in values
        )
        taken_back = any(self.meaning(value) for value in self.passed)
        if len(self.passed) <= _MOST_KINDS:
            self.passed.update(value for value in values if not self.meaning(value))
        unknown = [value for value in self.passed if not self._is_known_trade(value)]
        is_opaque = self.is_named and unknown and len(set(map(code, self.passed))) > 1 and not self.are_trades
        if taken_back or is_opaque:
            return sorted(self.passed, key=lambda value: (value in unknown, value))
        return []

    def meaning(self, value: str) -> Kind:
        word = "".join(words_in(code(value)))
        if code(value) in self.more:
            return Kind.TRADE
        kind = plain_kind(value) if self.judges else None
        if kind is None and self.cancels:
            kind = withdrawal(value)
        if kind is None:
            kind = self.initials.get(word)
        if kind is None and self.judges and (self.names_trades or (self.is_named and not self.are_trades)):
            kind = kind_words.AMBIGUOUS.get(word) or kind_words.mentioned_quote(value)
        if kind is not None:
            return kind
        is_strict = self.names_trades or self.user_says
        return Kind.OTHER if is_strict and not self._is_known_trade(value) else Kind.TRADE

    def _is_known_trade(self, value: str) -> bool:
        word = "".join(words_in(value))
        usual = kind_words.SIDES if self.names_trades else kind_words.OF_ANY_TRADE
        is_plain = plain_kind(value) == Kind.TRADE or self.initials.get(word) == Kind.TRADE
        return is_plain or code(value) in self.more or mentions_trade(value) or bool(usual.fullmatch(word))


def _flag(name: str) -> Meaning | None:
    """Return the meaning of a column such as is_busted or cancel_time, whose name says it all."""
    subject = re.sub("^(is|was|trade)+|(flag|ind|indicator|time|date|at)$", "", plain(name))
    if kind := withdrawal("cancel" if subject == "can" else subject):
        return lambda value: kind if TRUTHS.get(code(value), not kind_words.is_denial(value)) else Kind.TRADE
    kinds = {"istrade": (Kind.OTHER, Kind.TRADE), "isquote": (Kind.TRADE, Kind.QUOTE)}.get(plain(name))
    return (lambda value: kinds[TRUTHS.get(code(value), False)]) if kinds else None


def _may_hold_words(cells: pl.Series) -> bool:
    if cells.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return False
    values = as_text(distinct(cells)).drop_nulls()
    is_repetitive = values.len() <= max(_MOST_KINDS, cells.len() / 2)
    return values.len() <= 2 or (is_repetitive and values.str.contains("[A-Za-z]").any())


def _has_trade_ids(table: Table, layout: Layout) -> bool:
    column = layout.roles.get("id")
    return column is not None and plain(table.name(column)) != "id" and not table.sample[column].has_nulls()
