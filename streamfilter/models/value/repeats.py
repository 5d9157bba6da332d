"""The chance that a trade repeats the last price: a beta posterior for each length of run and of wait."""

from streamfilter.models.value.bank import BURST
from streamfilter.models.value.records import COUNTER, Fields, Struct, record_type
from streamfilter.numerics.compile import inline, subroutine

_RUN_EDGES = (1, 2, 4, 8, 16)  # repeats since the last move
_WAIT_EDGES = (BURST, 0.2)  # as shares of the mean time between moves
_RUNS, _WAITS = len(_RUN_EDGES) + 1, len(_WAIT_EDGES) + 1
IN_BURST = 0  # the first kind of wait

FIELDS: Fields = {
    "run": COUNTER,
    "repeats": {"run": _RUNS, "wait": _WAITS},
    "trades": {"run": _RUNS, "wait": _WAITS},
}
REPEATS = record_type(FIELDS)


@inline
def kind_of_wait(wait: float, mean_gap: float) -> int:
    """Return the column of the counts for a wait."""
    kind = 0
    for edge in _WAIT_EDGES:
        kind += wait > edge * mean_gap
    return kind


@inline
def _kind_of_run(counts: Struct) -> int:
    kind = 0
    for edge in _RUN_EDGES:
        kind += counts.run >= edge
    return kind


@inline
def repeat_chance(counts: Struct, wait: int) -> float:
    """Of the next trade, after this kind of wait, under Jeffreys's prior."""
    run = _kind_of_run(counts)
    return float((counts.repeats[run, wait] + 0.5) / (counts.trades[run, wait] + 1))


@subroutine
def count_trade(counts: Struct, wait: int, repeated: bool, kept: float) -> None:
    """Fade the counts to the share `kept`, and add a trade."""
    for run in range(_RUNS):
        for kind in range(_WAITS):
            counts.repeats[run, kind] *= kept
            counts.trades[run, kind] *= kept
    run = _kind_of_run(counts)
    counts.repeats[run, wait] += repeated
    counts.trades[run, wait] += 1
    counts.run = counts.run + 1 if repeated else 0
