"""What every replay checks and says about its symbols and models, in one process or on a cluster."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import islice
from typing import Any

import msgspec

from replay.console import ProgressDisplay
from replay.running.cautions import cautions
from replay.running.reject_log import RejectLog
from streamfilter.config.settings import Settings
from streamfilter.engine.model_set import RESTART_EVERY
from streamfilter.engine.results import Fault
from streamfilter.errors import InputError

FAULTS_SAID = 20


def check_fields(settings: Settings, symbol: str, fields: Iterable[str]) -> None:
    """Refuse a model that needs a field which the files lack."""
    for name, model in settings.symbols.get(symbol, settings).models.items():
        if missing := sorted(model.needed_fields().difference(fields)):
            raise InputError(
                f"the model {name} has a covariate that needs {', '.join(missing)}, which the trades "
                f"of {symbol} lack; remove the covariate, or see --columns, --quotes and --sign"
            )


def check_any_accepted(log: RejectLog) -> None:
    if not log.accepted:
        reasons = [log.first_example(reason) for reason, _ in log.rejected.most_common(1)]
        why = "".join(f": {each.file}:{each.line}: {each.detail}" for each in reasons)
        raise InputError(f"none of the {log.read:,} trades was accepted{why}")


def fault_line(fault: Fault) -> str:
    return (
        f"{fault.symbol}: the model {fault.model} failed at seq {fault.seq:,} ({fault.detail}); "
        f"it starts afresh within {RESTART_EVERY:,} trades"
    )


def say_faults(log: RejectLog, display: ProgressDisplay) -> None:
    """Name the first fault of each model and symbol."""
    first: dict[tuple[str, str], Fault] = {}
    for fault in log.faults:
        first.setdefault((fault.symbol, fault.model), fault)
    for fault in islice(first.values(), FAULTS_SAID):
        display.say(fault_line(fault))


def say_doubts(traded: dict[str, Any], log: RejectLog, display: ProgressDisplay) -> None:
    """Say what is missing from these symbols' summaries, or doubtful in them."""
    counts = log.rejected_by_symbol
    if lacking := sorted(name for name in counts if counts[name]["missing_field"] and name not in traded):
        detail = log.first_example("missing_field").detail
        problem = f"no trade of {', '.join(lacking[:10])} could be used: {detail}"
        if not log.accepted:
            raise InputError(problem)
        display.note(problem)
    faults = (
        f"{symbol}: the model {name} has no parameters to show: {model['fault']}"
        for symbol, own in traded.items()
        for name, model in own["models"].items()
        if "fault" in model
    )
    for fault in islice(faults, FAULTS_SAID):
        display.say(fault)
    for caution in cautions(traded):
        display.note(caution)


def summary_json(summary: dict[str, Any]) -> bytes:
    return msgspec.json.format(msgspec.json.encode(summary), indent=2) + b"\n"
