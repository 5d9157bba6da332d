"""What a column holds, from its name or from `--columns`."""

from __future__ import annotations

import re
from collections.abc import Sequence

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
    "tradetimestamp createdtime createdat timeofday ttim epoch unixtime unix localtime",
    "date": "date tradedate tradingdate tradingday",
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
    "side": "side aggressorside aggressor takerside tradeside buysell initiator",
    "buyer_maker": "isbuyermaker buyermaker buyerismaker isbuyerthemaker wasthebuyerthemaker",
    "id": "tradeid aggtradeid aggregatetradeid id tid execid trdmatchid matchid",
    "tick_size": "ticksize",
    **_book_names("bid", "bid nbb"),
    **_book_names("ask", "ask ofr offer nbo"),
    "condition": "condition trscond cond salecondition saleconditions",
    "correction": "correction trcorr corr tradecorrectionindicator correctionindicator",
    "cancelled": "cancelled canceled iscancelled iscanceled",
    "event": "action eventtype event messagetype msgtype recordtype type status",
}
NAMES = {role: names.split() for role, names in _NAMES.items()}
TIME_PARTS = ("year", "month", "day", "hour", "minute", "second", "millisecond", "microsecond", "nanosecond")
_KNOWN = {name for names in NAMES.values() for name in names}
_QUALIFIER = re.compile(r"^(?:utc|gmt)|(?:utc|gmt|ms|us|ns|s|usd)$")
_SKIPPED = ("", "-", "_", "skip")


def plain(name: str) -> str:
    """Reduce a column's name to its letters and digits, without a unit or a zone."""
    bare = re.sub(r"[\W_]", "", re.sub(r"(?<=\w)\s*(\(.*\)|\[\D*\])\s*$", "", name[:200]).lower())
    unqualified = _QUALIFIER.sub("", bare)
    return unqualified if bare not in _KNOWN and unqualified in (*NAMES["time"], "price") else bare


def names_known(cells: Sequence[str], columns: str | None) -> int:
    """Count the cells that are names of columns."""
    asked = {plain(item.partition("=")[2]) for item in (columns or "").split(",")}
    names = {plain(cell) for cell in cells if 0 < len(cell) < 80 and not cell[0].isdigit()} - {""}
    return len(names & _KNOWN | names & asked)


def roles_by_name(header: Sequence[str], chosen: dict[str, str]) -> dict[str, str]:
    """Map roles to columns, apart from the roles and the columns that the user has `chosen`."""
    names = ["" if str(at) in chosen.values() else plain(name) for at, name in enumerate(header)]
    roles = {}
    for role, candidates in NAMES.items():
        name = next((each for each in candidates if each in names), None)
        if name is None or role in chosen:
            continue
        same = [at for at, each in enumerate(names) if each == name]
        exact = [at for at in same if header[at].lower() == name] or same
        if len(exact) > 1 and role in ("symbol", "time", "date", "price", "size"):
            raise InputError(
                f"columns {exact[0] + 1} and {exact[1] + 1} both look like the {role}; "
                f"choose one, as in --columns {role}={exact[0] + 1}"
            )
        roles[role] = str(exact[0])
    return roles


def chosen_roles(columns: str | None, header: Sequence[str] | None, width: int) -> dict[str, str]:
    """Read `--columns`. A role that it switches off maps to ""."""
    items = [item.strip() for item in columns.split(",")] if columns else []
    if items and not any("=" in item for item in items):
        if len(items) > width:
            raise InputError(f"--columns names {len(items)} columns, but there are {width}")
        pairs = [(_role(item), str(at)) for at, item in enumerate(items) if item not in _SKIPPED]
    else:
        parts = [item.partition("=") for item in items]
        pairs = [(_role(role), _column(name.strip(), header, width)) for role, _, name in parts]
    if len(dict(pairs)) < len(pairs):
        raise InputError("--columns gives one role to two columns")
    return dict(pairs)


def _role(word: str) -> str:
    for role, names in NAMES.items():
        if plain(word) == plain(role) or plain(word) in names:
            return role
    raise InputError(f"--columns has no role {word!r}; {nearest(word, NAMES)}")


def _column(name: str, header: Sequence[str] | None, width: int) -> str:
    if name in ("", "-"):
        return ""
    for same in (str, str.lower, plain):
        found = [at for at, each in enumerate(header or ()) if same(each) == same(name)]
        if found:
            return str(found[0])
    if name.isdecimal() and 1 <= int(name[:9]) <= width:
        return str(int(name) - 1)
    hint = nearest(name, header) if header else f"without a header, number them from 1 to {width}"
    raise InputError(f"--columns: there is no column {name!r}; {hint}")
