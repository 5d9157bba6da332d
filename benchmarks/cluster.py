"""A replay on a Dask cluster: its speed-up, its growth with the days, its costs, and its start.

Name some of `speedup`, `growth`, `costs` and `start` to run only those. The first needs two idle cores.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import psutil
from distributed import Client

from replay import cluster
from replay.cluster.workers import local_cluster
from replay.reading import read_frame
from streamfilter import load_settings
from streamfilter.engine.warmup import warm_up
from tests.support.samples import sample_path

DAY, OPEN = 86_400 * 10**9, 1_704_205_800 * 10**9
SPEEDUP_SYMBOLS, SPEEDUP_DAYS, SPEEDUP_TRADES = 12, 12, 10_000  # the last for each symbol and day
GROWTH_SYMBOLS, GROWTH_DAYS, GROWTH_TRADES = 1000, (1, 10), 50
SMALL_TASKS = 50
# What the projection supposes of a year of US equities.
YEAR_DAYS, YEAR_SYMBOLS, TRADES_A_DAY, BUSIEST_A_DAY = 252, 10_000, 100e6, 2e6


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float
    client_mb: float  # with the scheduler, which runs in the same process
    worker_mb: float  # of the largest


def _replay(*arguments: object) -> Usage:
    """Run the command, and watch it and its workers."""
    start, cpu, peaks = time.perf_counter(), sum(os.times()[2:4]), dict[int, float]()
    command = [sys.executable, "-m", "replay", *map(str, arguments), "--quiet"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as client:
        while client.returncode is None:
            with suppress(psutil.Error):
                for each in (own := psutil.Process(client.pid), *own.children()):
                    peaks[each.pid] = max(peaks.get(each.pid, 0), each.memory_info().rss / 2**20)
            with suppress(subprocess.TimeoutExpired):
                said = client.communicate(timeout=1)[1]
    if client.returncode:
        sys.exit(said)
    seconds = (time.perf_counter() - start, sum(os.times()[2:4]) - cpu)
    return Usage(*seconds, peaks.pop(client.pid), max([0, *peaks.values()]))


def _write_days(folder: Path, symbols: int, days: int, trades: int) -> Path:
    """Write a file for each day, in which each symbol walks at random for six hours."""
    folder.mkdir()
    random, levels = np.random.default_rng(1), np.full(symbols, 100_000)
    names = pl.Series([f"S{number}" for number in range(symbols)])
    for day in range(days):
        path = levels + random.choice([-2, -1, 0, 0, 0, 1, 2], (trades, symbols)).cumsum(axis=0)
        levels = path[-1]
        ticks = {
            "symbol": names.gather(np.arange(path.size) % symbols),
            "ts": OPEN + day * DAY + np.sort(random.integers(0, DAY // 4, path.size)),
            "price": path.ravel() / 100,
            "size": 100.0 * random.integers(1, 10, path.size),
        }
        pl.DataFrame(ticks).write_parquet(folder / f"{day:03}.parquet")
    return folder


def speedup(folder: Path) -> None:
    warm_up(load_settings())
    days = _write_days(folder / "days", SPEEDUP_SYMBOLS, SPEEDUP_DAYS, SPEEDUP_TRADES)
    print(
        f"default models; {SPEEDUP_SYMBOLS} symbols, {SPEEDUP_DAYS} days, {SPEEDUP_TRADES:,} trades of each"
    )
    one, two = (_replay(days, "--cluster=local", f"--jobs={n}", f"--out={folder}/{n}") for n in (1, 2))
    for name, used in (("one worker", one), ("two workers", two)):
        print(f"  {name:12}{used.seconds:6.0f} s{used.cpu_seconds:6.0f} CPU s")
    print(f"  two are {one.seconds / two.seconds:.2f} times as fast, start and end included")


def growth(folder: Path) -> None:
    (folder / "counts.toml").write_text("[models.counts]\n")
    warm_up(load_settings(folder / "counts.toml"))
    print(f"counts; {GROWTH_SYMBOLS:,} symbols, {GROWTH_TRADES} trades of each a day; two workers")
    print("  days  seconds  CPU s  less the start  client MB  worker MB")
    start = 0.0
    for number, (symbols, count) in enumerate([(2, 1), *((GROWTH_SYMBOLS, each) for each in GROWTH_DAYS)]):
        days = _write_days(folder / f"days{number}", symbols, count, GROWTH_TRADES)
        flags = ("--cluster=local", "--jobs=2", f"--config={folder}/counts.toml", "--tick-size=0.01")
        used = _replay(days, *flags, f"--out={folder}/{number}")
        start = start or used.cpu_seconds
        if number:
            times = f"{used.seconds:9.0f}{used.cpu_seconds:7.0f}{used.cpu_seconds - start:16.0f}"
            print(f"  {count:4}{times}{used.client_mb:11.0f}{used.worker_mb:11.0f}", flush=True)


def costs(folder: Path) -> None:
    """Replay real trades, and then days of one trade from the state that they leave."""
    trades = read_frame(sample_path("clean/ba-2008.csv.gz"), note=lambda _: None).drop("id", strict=False)
    trades.write_parquet(folder / "real.parquet")
    last = trades[-1]
    for count in (1, 1 + SMALL_TASKS):
        later = pl.concat(last.with_columns(pl.col("ts") + (day + 1) * DAY) for day in range(count))
        later.write_parquet(folder / f"{count}.parquet")
    with local_cluster(1) as started, Client(started) as client:
        (worker,) = map(psutil.Process, client.run(lambda: psutil.Process().pid).values())

        def cpu_seconds(source: str, out: str, state: Path | None = None) -> np.ndarray:
            before = np.array([sum(worker.cpu_times()[:2]), time.process_time()])
            cluster.replay(folder / f"{source}.parquet", folder / out, client, load_state=state, quiet=True)
            return np.array([sum(worker.cpu_times()[:2]), time.process_time()]) - before

        cpu_seconds("1", "warm")
        whole, state = cpu_seconds("real", "real"), folder / "real/final.state"
        least = cpu_seconds("1", "least", state)
        task, client_task = (cpu_seconds(str(1 + SMALL_TASKS), "small", state) - least) / SMALL_TASKS
    estimates = list((folder / "real/estimates").glob("*/*"))
    trade = (whole[0] - task * len(estimates)) / trades.height
    trade_bytes = sum(path.stat().st_size for path in estimates) / trades.height
    print(f"default models; {trades.height:,} trades of ba-2008")
    print(f"  a trade: {trade * 1e6:.0f} µs of a worker, and {trade_bytes:.0f} bytes of estimates")
    print(
        f"  a task: {task * 1e3:.0f} ms of a worker, and {client_task * 1e3:.1f} ms of client and scheduler"
    )
    print(f"  a checkpoint: {state.stat().st_size / 1e6:.1f} MB")
    hours = YEAR_DAYS * (TRADES_A_DAY * trade + YEAR_SYMBOLS * task) / 3600
    floor = YEAR_DAYS * (BUSIEST_A_DAY * trade + task) / 3600
    terabytes = YEAR_DAYS * TRADES_A_DAY * trade_bytes / 1e12
    print(f"  projected year: {hours:,.0f} core-hours and {terabytes:.0f} TB of estimates;")
    print(f"  the busiest symbol alone takes {floor:.0f} hours, as do all on {hours / floor:.0f} cores")


def start(folder: Path) -> None:
    """Could Dask serve `--jobs`? Both replay a few trades, so that only the start and the end count."""
    (folder / "counts.toml").write_text("[models.counts]\n")
    flags = (_write_days(folder / "days", 2, 1, 200), "--jobs=2", f"--config={folder}/counts.toml")
    _replay(*flags)
    print("counts; 400 trades; two processes; the best of three")
    for name, out in (("--jobs", ["--out={}.parquet"]), ("--cluster local", ["--cluster=local", "--out={}"])):
        runs = [_replay(*flags, *(each.format(folder / str(turn)) for each in out)) for turn in range(3)]
        seconds, cpu = min(each.seconds for each in runs), min(each.cpu_seconds for each in runs)
        print(f"  {name:16}{seconds:5.1f} s{cpu:6.1f} CPU s")


def main() -> None:
    parts = {part.__name__: part for part in (speedup, growth, costs, start)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
