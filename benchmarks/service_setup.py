"""What the parts of the service benchmark share: a trivial model, learned states, and a process's costs."""

from __future__ import annotations

import math
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from benchmarks.release import running
from deploy.kafka.broker import Broker
from streamfilter import Tick
from streamfilter.models import Context, Model, ModelSettings, Trades, Update, register_model
from streamfilter.state.snapshot import decode_state, encode_state, format_of
from streamfilter.state.state_file import write_states
from tests.support.kafka import Deployment, ProcessWorker, command, random_ticks

PARTITIONS = 4
SYMBOLS = [f"S{number:03}" for number in range(100)]
LEARNED = 10_000  # trades that a symbol of the default models has had, at least
TRIVIAL = {"plugins": ["benchmarks.service_setup"], "models": {"uniform": {"kind": "uniform"}}}
DEFAULT = {"plugins": [], "models": None}


class Uniform(Model):
    """Finds every outcome equally likely, so that what is measured is everything but the model."""

    def __init__(self, outcomes: int) -> None:
        self._outcomes = outcomes

    def update(self, trades: Trades) -> Update:
        forecast = np.full((len(trades), self._outcomes), 1 / self._outcomes)
        return Update(np.full(len(trades), -math.log(self._outcomes)), forecast)

    def parameters(self) -> dict[str, Any]:
        return {}


class UniformSettings(ModelSettings, frozen=True, kw_only=True):
    def build(self, context: Context) -> Model:
        return Uniform(context.outcomes)


register_model("uniform", UniformSettings)


@contextmanager
def deployed(broker: Broker, **table: Any) -> Iterator[Deployment]:
    with closing(
        Deployment(broker, broker.folder, PARTITIONS, service={"session_timeout": 10}, **table)
    ) as each:
        yield each


def start_peer(deployment: Deployment, how: str) -> ProcessWorker:
    topics = deployment.topics
    deployment.create_topic(topics.output, PARTITIONS)
    arguments = (deployment.broker.bootstrap, deployment.group, topics.input, topics.output, how)
    log = deployment.folder / f"{deployment.group}.log"
    deployment.workers.append(ProcessWorker(command("benchmarks.pass_through", *arguments), log))
    return deployment.workers[-1]


@cache
def _stages(code: Path | None) -> list[tuple[bytes, Tick]]:
    """Return states that have learned one stream to different points, each with its last tick."""
    history, step = random_ticks(2 * LEARNED, ["S"]), LEARNED // len(SYMBOLS)
    ends = range(LEARNED + step, 2 * LEARNED + 1, step)
    steps = [history[start:end] for start, end in pairwise([0, *ends])]
    learning = [sys.executable, Path(__file__).with_name("learn.py")]
    snapshots = subprocess.check_output(
        learning, input=msgspec.json.encode(steps), env=os.environ | running(code)
    )
    return [(state, own[-1]) for state, own in zip(msgspec.msgpack.decode(snapshots), steps, strict=True)]


def _renamed(state: bytes, symbol: str) -> bytes:
    return encode_state(decode_state(state) | {"symbol": symbol}, format_of(state))


def learned_states(
    path: Path, symbols: list[str], count: int, draws: list[str] | None = None, code: Path | None = None
) -> list[Tick]:
    """Save a learned state for each symbol, and return ticks that continue them at the same pace.

    The states are those of the release in the folder `code`, if one is given.
    """
    stages = _stages(code)
    own = {symbol: stages[index % len(stages)] for index, symbol in enumerate(symbols)}
    write_states(path, (_renamed(state, symbol) for symbol, (state, _) in own.items()))
    ticks = random_ticks(count, draws or symbols, seed=2)
    gaps = np.diff([int(tick.ts) for tick in ticks], append=int(ticks[-1].ts) + 1).tolist()
    times = {symbol: int(last.ts) for symbol, (_, last) in own.items()}
    for tick, gap in zip(ticks, gaps, strict=True):
        tick.ts = times[tick.symbol] = times[tick.symbol] + gap
        tick.price = round(float(tick.price) - 100 + float(own[tick.symbol][1].price), 2)
    return ticks


def cpu_seconds(worker: ProcessWorker) -> float:
    fields = Path(f"/proc/{worker.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def peak_gigabytes(worker: ProcessWorker) -> float:
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) * 1024 / 1e9
