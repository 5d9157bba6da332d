"""What a column holds, from its name or from `--columns`."""

from __future__ import annotations

import re
import shlex
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import product

from replay.reading.tables import Table
from streamfilter.errors import InputError, nearest


def _book_names(side: str, spellings: str) -> dict[str, str]:
    def names(patterns: str) -> str:
        return " ".join(each.replace("*", word) for each in patterns.split() for word in spellings.split())

    return {
        side: names("best* best*price * *price *px *px00 *1 *price1 *s0price"),
        f"{side}_size": names(
            "best*size best*siz best*sizeshares best*qty best*volume *size *siz *sz *sz00 *qty *quantity "
            "*volume *amount *1size *size1 *s0amount"
        ),
        f"{side}2": names("*2 *px01 *price2 *s1price"),
        f"{side}2_size": names("*2size *sz01 *size2 *s1amount"),
    }


# Each role's names as `plain` gives them, the best first.
_NAMES = {
    "symbol": "symbol symroot ticker sym ric instrument pair market productid contract security stock secid",
    "suffix": "symsuffix",
    "time": "ts tsevent timestamp datetime dt timem time transacttime transactiontime tradetime exectime "
    "executiontime eventtime exchangetimestamp exchangetime siptimestamp participanttimestamp "
    "tradetimestamp createdtime createdat timeofday msofday ttim epoch unixtime unix localtime",
    "date": "date actionday calendardate tradedate tradingdate tradingday",
    "year": "year yr",
    "month": "month mon",
    "day": "day",
    "hour": "hour hours hr hh",
    "minute": "minute minutes min",
    "second": "second seconds sec secs ss",
    "millisecond": "millisecond milliseconds millis msec ms",
    "microsecond": "microsecond microseconds micros usec",
    "nanosecond": "nanosecond nanoseconds nanos timemnano",
    "price": "price tradeprice lastprice px lastpx last execprice executionprice tradepx prc",
    "size": "size tradesize tradevolume lastsize quantity qty lastqty tradeqty shares siz sz volume vol "
    "amount",
    "signed_size": "signedsize signedvolume signedquantity signedqty signedamount",
    "cumulative_size": "cumulativesize cumulativevolume cumvolume cumvol totalvolume accvolume "
    "accumulatedvolume dayvolume volumetoday volumetraded",
    "size_at_bid": "sizeatbid",
    "size_at_ask": "sizeatask",
    "maker_side": "makerside restingside passiveside",
    "side": "aggressorside takerside side aggressor tradeside buysell initiator",
    "is_maker": "ismaker takerormaker liquidity",
    "buyer_maker": "isbuyermaker buyermaker buyerismaker isbuyerthemaker wasthebuyerthemaker",
    "id": "tradeid aggtradeid aggregatetradeid id tid execid trdmatchid matchid",
    "tick_size": "ticksize",
    **_book_names("bid", "bid nbb"),
    **_book_names("ask", "ask ofr offer nbo"),
    "condition": "condition trscond cond salecondition saleconditions conditions tradecondition "
    "tradeconditions specialconditions conditioncodes salescondition exchangesaleconditions",
    "tape": "tape",
    "correction": "correction trcorr corr tradecorrectionindicator correctionindicator",
    "cancelled": "cancelled canceled iscancelled iscanceled",
    "event": "action eventtype event messagetype msgtype recordtype rowtype ticktype updatetype "
    "entrytype mdentrytype updateaction type kind status",
}
NAMES = {role: names.split() for role, names in _NAMES.items()}
TIME_PARTS = ("year", "month", "day", "hour", "minute", "second", "millisecond", "microsecond", "nanosecond")
_KNOWN = {name for names in NAMES.values() for name in names}
_QUALIFIER = re.compile(
    r"^(?:utc|gmt)|(?:ms|us|ns|s|usd|e\d|x10+|cents|(?:utc|gmt)\d*|[ecmp][sd]?t|ces?t|[bijk]st|hkt|sgt)$"
)
_SKIPPED = ("", "-", "_", "skip")

VENUES = ("exchange", "venue", "ex", "exch", "mic")
_INSTRUMENT = (
    "(?:trading|local|raw|event)?(?:isin|cusip|sedol|figi|wkn|permno|conid|ticker|symbol|instrument|inst|contract"
    "|security|product|(?:currency)?pair|stock|coin)(?:id|code|name|token|symbol)?"
)
_OPTION = "strike(?:price)?|right|putcall|callput|putorcall|cp|cpflag|opt(?:ion)?type"
NAMES_INSTRUMENT = re.compile(f"{_INSTRUMENT}|underlying(?:symbol)?|(?:base|quote)(?:asset|currency)")
NAMES_OPTION = re.compile(_OPTION)
NAMES_TERM = re.compile(
    f"{_OPTION}|(?:expir(?:y|ation)|maturity|delivery|contract)(?:date|month)|expiry|expiration"
)
# Whether a report stands is a question that even a row with a trade's id leaves open.
NAMES_STATUS = re.compile(
    r"(?:trade|trd|trc|tick|deal|exec|report|record|mmt)?(?:status|(?<=...)st|action|modification)"
    r"(?:ind|indicator|code|flag|type)?"
)
NAMES_KIND = re.compile(
    f"{'|'.join(NAMES['event'])}|{NAMES_STATUS.pattern}|"
    "(?:exec|execution|rec|record|row|data|msg|message|event|entry|report|trans|update)(?:type?|kind|code)"
)
# An object beside the one that has the price, such as a fee or an order, has sizes and sides of its own.
_FROM_ANY_OBJECT = (
    "symbol",
    "time",
    "date",
    "bid",
    "ask",
    "bid_size",
    "ask_size",
    "bid2",
    "ask2",
    "bid2_size",
    "ask2_size",
)


@lru_cache(maxsize=8192)
def plain(name: str) -> str:
    """Reduce a column's name to its letters and digits, without a unit or a zone."""
    bare = re.sub(r"[\W_]", "", re.sub(r"(?<=\w)\s*(\(.*\)|\[\D.*\])\s*$", "", name[:200]).lower())
    unqualified = _QUALIFIER.sub("", bare)
    return unqualified if bare not in _KNOWN and unqualified in (*NAMES["time"], "price") else bare


def scale_in_name(name: str) -> float | None:
    """Return the scale that a name such as price_e8, Price (x10000) or price_cents states."""
    found = re.search(r"(?i)(?:[\W_]1?e(\d)|[x×*] ?(10+)|(cents))\W*$", name[:200])
    return None if found is None else 10.0 ** int(found[1]) if found[1] else float(found[2] or 100)


def names_known(cells: Sequence[str], columns: str | None) -> int:
    """Count the cells that are names of columns."""
    asked = {plain(item.partition("=")[2]) for item in (columns or "").split(",")}
    names = {plain(cell) for cell in cells if 0 < len(cell) < 80 and not cell[0].isdigit()} - {""}
    return len(names & _KNOWN | names & asked)


def roles_by_name(table: Table, chosen: dict[str, str]) -> dict[str, str]:
    """Map roles to columns, apart from the roles and the columns that the user has `chosen`."""
    header, taken = table.header or [], {each for columns in chosen.values() for each in columns.split("+")}
    names = {str(at): plain(name) for at, name in enumerate(header) if str(at) not in taken}
    parents = table.parents or [""] * len(header)
    home = _object_with_price(table, names, chosen.get("price"))

    def distance(column: str) -> int:
        """0 in the object that has the price, 1 in one that encloses it, else 2."""
        return (parents[int(column)] != home) + (not home.startswith(parents[int(column)]))

    roles = {}
    for role, candidates in NAMES.items():
        ranks = {
            column: (distance(column), candidates.index(name), header[int(column)].lower() != name)
            for column, name in names.items()
            if name in candidates and (distance(column) < 2 or role in _FROM_ANY_OBJECT)
        }
        best = [column for column, rank in ranks.items() if rank == min(ranks.values())]
        if not best or role in chosen:
            continue
        if len(best) > 1 and role in ("symbol", "time", "date", "price", "size"):
            first, second = (int(column) + 1 for column in best[:2])
            raise InputError(
                f"columns {first} and {second} both look like the {role}; "
                f"choose one, as in --columns {role}={first}"
            )
        roles[role] = best[0]
    others = [column for column, name in names.items() if re.fullmatch(_INSTRUMENT, name)]
    if others and "symbol" not in roles.keys() | chosen.keys():
        roles["symbol"] = min(others, key=distance)
    return roles


def _object_with_price(table: Table, names: dict[str, str], chosen: str | None) -> str:
    """Return the path of the outermost object that has a price."""
    if not table.parents:
        return ""
    priced = [chosen] if chosen else [column for column, name in names.items() if name in NAMES["price"]]
    homes = {table.parents[int(column)]: column for column in reversed(priced)}
    outermost = [home for home in homes if home.count(".") == min(each.count(".") for each in homes)]
    if len(outermost) > 1:
        first, second = sorted(table.reference(homes[home]) for home in outermost[:2])
        raise InputError(
            f"{first} and {second} both look like the price; choose one, as in --columns price={second}"
        )
    return outermost[0] if outermost else ""


def in_order(columns: str | None) -> list[str]:
    """Return the items of `--columns` that give roles by their order."""
    return [item.strip() for item in columns.split(",") if "=" not in item] if columns else []


def chosen_roles(columns: str | None, table: Table) -> dict[str, str]:
    """Read `--columns`. A role that it switches off maps to "", and a symbol's columns are joined by +."""
    ordered, width = in_order(columns), table.sample.width
    if len(ordered) > width:
        raise InputError(f"--columns names {len(ordered)} columns, but there are {width}")
    placed = [(_role(item), str(at)) for at, item in enumerate(ordered) if item not in _SKIPPED]
    named = []
    for word, name in (item.split("=", 1) for item in (columns or "").split(",") if "=" in item):
        is_joined = _role(word) == "symbol" and name.strip() not in (table.header or ())
        parts = name.split("+") if is_joined else [name]
        named.append((_role(word), "+".join(_column(part.strip(), table) for part in parts)))
    if any(len(dict(pairs)) < len(pairs) for pairs in (placed, named)):
        raise InputError("--columns gives one role to two columns")
    return {role: column for role, column in placed if column not in dict(named).values()} | dict(named)


def columns_flag(columns: str | None, item: str) -> str:
    """Return the user's `--columns` with one more item, in place of any for the same role or column."""
    role, name = item.split("=", 1)
    kept = [
        each
        for each in (columns.split(",") if columns else [])
        if "=" not in each or not (_role(each.split("=")[0]) == role or each.split("=")[1] == name != "-")
    ]
    return f"--columns {shlex.quote(','.join([*kept, item]))}"


def _role(word: str) -> str:
    for role, names in NAMES.items():
        if plain(word) == plain(role) or plain(word) in names:
            return role
    raise InputError(f"--columns has no role {word!r}; {nearest(word, NAMES)}")


def _column(name: str, table: Table) -> str:
    if name in ("", "-"):
        return ""
    columns = table.sample.columns if table.header else []
    spellings: list[Callable[[str], str]] = [str, str.lower, plain]
    for same, full in product(spellings, (table.path, table.name)):
        if found := [column for column in columns if same(full(column)) == same(name)]:
            return found[0]
    width = table.sample.width
    if name.isdecimal() and 1 <= int(name[:9]) <= width:
        return str(int(name) - 1)
    hint = nearest(name, table.header) if table.header else f"without a header, number them from 1 to {width}"
    raise InputError(f"--columns: there is no column {name!r}; {hint}")
