"""What `replay` adds to the engine: time for each trade, memory, the wait for a first estimate, and --jobs.

Each run is a fresh process. The kernels are compiled before anything is timed.
"""

from __future__ import annotations

import json
import re
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import polars as pl

SIZES = (500_000, 4_000_000)
SYMBOLS, TRADES_PER_SYMBOL = 16, 25_000
LIGHT_MODEL = 'plugins = ["examples.frequencies"]\n[models.frequencies]\n'
REPLAY = [sys.executable, "-m", "replay"]


def _write_day(path: Path, symbols: int, trades: int) -> str:
    random = np.random.default_rng(1)
    steps = random.choice([-2, -1, 0, 0, 0, 1, 2], (trades, symbols))
    ticks = {
        "symbol": pl.Series([f"S{number}" for number in range(symbols)]).gather(
            np.arange(steps.size) % symbols
        ),
        "ts": 1_717_400_000 * 10**9 + np.cumsum(random.integers(0, 10**8, steps.size)),
        "price": (100_000 + np.cumsum(steps, axis=0).ravel()) / 100,
    }
    pl.DataFrame(ticks).write_parquet(path)
    return str(path)


def _profile(arguments: list[str]) -> None:
    """Replay in this process, and print the CPU seconds of the whole, the engine and the reading."""
    from replay.cli import main as replay
    from replay.reading import ReadOptions, read_ticks
    from streamfilter import Engine

    process, in_engine = Engine.process, []

    def timed(engine: Engine, ticks: Any) -> Any:
        start = time.process_time()
        result = process(engine, ticks)
        in_engine.append(time.process_time() - start)
        return result

    replay([*arguments, "--quiet", "--limit=1000"])  # imports, and kernels from the cache
    start = time.process_time()
    with mock.patch.object(Engine, "process", timed):
        replay([*arguments, "--quiet"])
    middle = time.process_time()
    # The peak that getrusage reports would include the parent's, from before the exec.
    kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    with read_ticks(arguments[:1], ReadOptions(), lambda _: None) as stream:
        for chunk in stream:
            chunk.batch()
    print(json.dumps([middle - start, sum(in_engine), time.process_time() - middle, int(kilobytes) / 1024]))


def _overheads(folder: Path) -> None:
    (folder / "light.toml").write_text(LIGHT_MODEL)
    print("a light model; CPU µs a trade       trades  engine  reading  the rest    peak")
    for trades in SIZES:
        day = _write_day(folder / "one.parquet", 1, trades)
        for flag in ("", "--report=day.html", "--out=day.parquet", "--out=day.jsonl"):
            flags = [f"--config={folder}/light.toml", *flag.replace("=", f"={folder}/").splitlines()]
            command = [sys.executable, "-m", "benchmarks.replay_loop", day, *flags]
            whole, engine, reading, peak = json.loads(
                subprocess.check_output(command, stderr=subprocess.DEVNULL)
            )
            shares = (f"{1e6 * each / trades:8.2f}" for each in (engine, reading, whole - engine - reading))
            print(f"{flag or 'no output':30} {trades:11,}", *shares, f"{peak:5.0f} MB", flush=True)


def _seconds(*commands: list[str]) -> tuple[float, float]:
    """Run the commands side by side, and return the wall and CPU seconds."""
    start, used = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    processes = [
        subprocess.Popen([*REPLAY, *each, "--quiet"], stderr=subprocess.DEVNULL) for each in commands
    ]
    if any([process.wait() for process in processes]):  # noqa: C419  (all must be waited for)
        raise RuntimeError("a replay failed")
    return time.perf_counter() - start, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used


def _scaling(folder: Path) -> None:
    day = _write_day(folder / "many.parquet", SYMBOLS, TRADES_PER_SYMBOL)
    _seconds([day, "--symbols=S0"])
    wall, cpu = _seconds([_write_day(folder / "short.parquet", 1, 256)])
    print(
        f"\nthe default models; the first 256 trades, from start to exit: {wall:.1f} s ({cpu:.1f} s of CPU)"
    )
    halves = [[day, "--symbols=" + ",".join(f"S{n}" for n in range(first, SYMBOLS, 2))] for first in (0, 1)]
    runs = {"--jobs 1": [[day]], "--jobs 2": [[day, "--jobs=2"]], "two commands, half each": halves}
    costs = {name: _seconds(*commands) for name, commands in runs.items()}
    for name, (wall, cpu) in costs.items():
        print(f"{name:24} {wall:6.1f} s {costs['--jobs 1'][0] / wall:5.2f}x {cpu:6.1f} s of CPU")


def main() -> None:
    if len(sys.argv) > 1:
        return _profile(sys.argv[1:])
    with tempfile.TemporaryDirectory() as folder:
        _overheads(Path(folder))
        return _scaling(Path(folder))


if __name__ == "__main__":
    main()
