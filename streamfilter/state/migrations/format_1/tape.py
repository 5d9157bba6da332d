"""The state of a tape. Format 1 knew its numbers and its series by their positions."""

import numpy as np

from streamfilter.state.layout import State

_CENT = 30  # its place among the candidate tick sizes
_SPEEDS = ("fast", "medium", "slow")
_SERIES = (
    *("active", "sign", "up", "change", "magnitude", "log_move", "signed_move"),
    *("log_duration", "zero_duration", "log_size", "relative_size", "pace", "direction", "rest"),
    *(f"{name}_{speed}" for name in ("activity", "move", "stretch") for speed in _SPEEDS),
    *("session_age", "side", "buy", "spread", "log_spread", "mid_distance", "at_quote", "to_bid", "to_ask"),
    *("imbalance", "log_bid_size", "log_ask_size", "log_bid2_size", "log_ask2_size", "bid_gap", "ask_gap"),
)
_TALLIES = (
    *("trade_count", "size_count", "mean_log_size", "mean_log_wait", "unmoved", "elapsed"),
    *(f"mean_price_{speed}" for speed in _SPEEDS),
)


def upgrade(saved: State) -> State:
    """Return it in format 2."""
    unchanged = ("accepted", "held", "last_price", "last_level", "last_tick_size")
    latest = _named(saved["latest"], *_SERIES) | _named(saved["carried"], *_TALLIES)
    return {name: saved[name] for name in unchanged} | {
        "cleaner": _cleaner(saved["screen"]),
        "tick_size_finder": _tick_size_finder(saved["grid"]),
        "scenarios": _scenarios(saved["outlook"]),
        "last_fields": saved["fields"],
        "latest": {"names": list(latest), "values": np.array(list(latest.values()))},
        "recent_trades": {"names": list(_SERIES), "values": saved["recent_trades"]},
        "recent_moves": {"names": list(_SERIES), "values": saved["recent_moves"]},
        "session": _named(saved["session_rows"], "trades", "moves"),
    }


def _named(array: np.ndarray, *names: str) -> State:
    return dict(zip(names, array.tolist(), strict=True))


def _cleaner(saved: State) -> State:
    counters = ("clock", "earlier_clock", "late_count", "id_count", "fields_seen", "on_trial", "suspect_id")
    prices = _named(saved["prices"], "last_price", "suspect_price", "typical_move")
    ids, id_times = saved["ids"]
    return {"seen": _named(saved["counters"], *counters) | prices, "ids": ids, "id_times": id_times}


def _tick_size_finder(saved: State) -> State:
    counters = _named(saved["counters"], "trades", "fresh", "choice", "decided")
    numbers = _named(saved["numbers"], "stated", "cent_share", "newest", "older", "last_configured")
    seen = counters | numbers | {"decided": bool(counters["decided"])}
    # Format 1 kept the share of trades on one grid, the cent. The fresh prices stand in for the rest.
    window = saved["fits"].shape[1]
    shares = saved["fit_counts"][0] / max(min(counters["fresh"], window), 1)
    shares[_CENT] = seen.pop("cent_share")
    unchanged = {name: saved[name] for name in ("fits", "fit_counts", "levels")}
    return {"seen": seen, "prices": np.zeros(window), "shares": shares} | unchanged


def _scenarios(saved: State) -> State:
    after_wait, after_zero, last_was_zero, wait_count, size_count = saved["numbers"].tolist()
    waits, log_sizes = saved["recent"]
    seen = {
        "zero_after_wait": after_wait,
        "zero_after_zero": after_zero,
        "last_was_zero": bool(last_was_zero),
        "wait_count": int(wait_count),
        "size_count": int(size_count),
    }
    return {"seen": seen, "recent_waits": waits, "recent_log_sizes": log_sizes, "current": saved["current"]}
