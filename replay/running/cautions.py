"""What a replay says at its end about models whose numbers are not all that they seem."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from streamfilter.config.settings import DEFAULT_BINS
from streamfilter.engine.summary import MOST_DRIFT

_SYMBOLS_NAMED = 5
_CROWDED, _FEWEST_MOVES = 0.25, 100  # the share of the moves in the two end bins, and how many tell it

# When each applies, by the summaries of a symbol and of its model, and what it says.
_CAUTIONS: tuple[tuple[Callable[[dict[str, Any], dict[str, Any]], bool], str], ...] = (
    (
        lambda _, model: model["health"]["drift"] > MOST_DRIFT,
        "the parameters of {model} have drifted further than its method can follow for {symbols}, so its "
        "posterior and evidence are doubtful; a shorter memory follows a changing market better",
    ),
    (
        # A model that forgets is meant to summarise.
        lambda _, model: model["health"]["approximate"] and model["evidence_kind"] == "marginal_likelihood",
        "the model {model} has replaced old trades of {symbols} by a summary, so it only approximates the "
        "static posterior; raise max_state_mb to keep them",
    ),
    (
        lambda symbol, model: symbol["frozen"] and not model["frozen"],
        "the model {model} is not frozen for {symbols}, and learns as it goes: it had neither a state nor a "
        "fit, or has no parameters that can be held",
    ),
)


def cautions(symbols: dict[str, Any]) -> Iterator[str]:
    """Yield a line for each model and doubt, from the symbols' summaries."""
    for applies, text in _CAUTIONS:
        symbols_of = defaultdict(list)
        for symbol, own in sorted(symbols.items()):
            for name, model in own["models"].items():
                if applies(own, model):
                    symbols_of[name].append(symbol)
        for name, affected in symbols_of.items():
            yield text.format(model=name, symbols=name_or_count(affected))
    if coarse := sorted(symbol for symbol, own in symbols.items() if _outgrows_default_bins(own)):
        yield (
            f"many moves of {name_or_count(coarse)} are {DEFAULT_BINS[-1]} ticks or more, so the forecast "
            'says little about their size; set bins = "auto"'
        )


def _outgrows_default_bins(symbol: dict[str, Any]) -> bool:
    if tuple(symbol.get("bins", ())) != DEFAULT_BINS:
        return False
    moves = [each["happened"] for outcome, each in symbol["class_scores"].items() if outcome != "0"]
    return bool(sum(moves) >= _FEWEST_MOVES and moves[0] + moves[-1] > _CROWDED * sum(moves))


def name_or_count(names: Sequence[str], plural: str = "symbols") -> str:
    """Return the names, or their number if they are many."""
    return ", ".join(names) if len(names) <= _SYMBOLS_NAMED else f"{len(names):,} {plural}"
