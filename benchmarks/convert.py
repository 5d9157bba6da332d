"""`replay convert` against a bare Polars read and write of the same CSV, and its memory as files grow.

Each run is a fresh process, so both sides pay for starting Python and importing Polars.
"""

from __future__ import annotations

import gzip
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

SIZES = (1_000_000, 10_000_000)
REPEATS = 3
_PEER = "import polars; polars.read_csv(sys.argv[1]).write_csv(sys.argv[2])"
_CONVERT = (
    "from pathlib import Path; from replay.convert import convert; from replay.reading import ReadOptions; "
    "convert([sys.argv[1]], out=Path(sys.argv[2]), reading=ReadOptions(tz='America/Chicago'))"
)
# The peak that getrusage reports would include this process's own, from before the exec.
_REPORT = "print(time.process_time(), re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1])"

_LOCAL_TIME = pl.col("ts").cast(pl.Datetime("ns")).dt.to_string("%F %T%.3f")
LAYOUTS: dict[str, Callable[[pl.DataFrame], pl.DataFrame]] = {
    "clean ticks": lambda ticks: ticks,
    "local times": lambda ticks: ticks.select(DateTime=_LOCAL_TIME, Price="price", Volume="size"),
    "Binance": lambda ticks: ticks.select(
        "id",
        "price",
        qty="size",
        quote_qty=(pl.col("price") * pl.col("size")).round(2),
        time=pl.col("ts") // 10**6,
        is_buyer_maker=pl.col("side") == "sell",
    ),
}


class Cost(NamedTuple):
    wall: float
    cpu: float
    megabytes: float


def _trades(first: int, count: int) -> pl.DataFrame:
    random = np.random.default_rng(first)
    ids = np.arange(first, first + count)
    ticks = {
        "symbol": "ES",
        "ts": 1_717_400_000 * 10**9 + ids * 10**7,
        "price": 5000 + np.cumsum(random.integers(-1, 2, count)) / 4,
        "size": random.integers(1, 500, count),
        "side": pl.Series(["buy", "sell"]).gather(random.integers(0, 2, count)),
        "id": ids,
    }
    return pl.DataFrame(ticks)


def _write(path: Path, layout: str, count: int) -> None:
    with path.open("wb") as file:
        for first in range(0, count, SIZES[0]):
            LAYOUTS[layout](_trades(first, SIZES[0])).write_csv(file, include_header=first == 0)


def _run(code: str, source: Path) -> tuple[subprocess.CompletedProcess[str], float]:
    out = source.with_name("out.csv")
    out.unlink(missing_ok=True)
    command = [sys.executable, "-c", f"import re, sys, time; {code}; {_REPORT}", str(source), str(out)]
    start = time.perf_counter()
    return subprocess.run(command, capture_output=True, text=True, check=False), time.perf_counter() - start


def _cost(code: str, source: Path) -> Cost:
    process, wall = _run(code, source)
    process.check_returncode()
    cpu, kilobytes = map(float, process.stdout.split())
    return Cost(wall, cpu, kilobytes / 1024)


def _compare(source: Path) -> str:
    pairs = np.array([(_cost(_PEER, source), _cost(_CONVERT, source)) for _ in range(REPEATS)])
    peer, ours = (Cost(*each) for each in np.median(pairs, axis=0))
    return (
        f"{ours.wall:7.2f} s {ours.wall / peer.wall:6.2f}x {ours.cpu:7.2f} s {ours.cpu / peer.cpu:6.2f}x "
        f"{ours.megabytes:7.0f} MB {peer.megabytes:7.0f} MB"
    )


def _refusals(folder: Path) -> None:
    header = b"symbol,ts,price\n"
    (folder / "long.csv").write_bytes(header + b"9" * (200 << 20))
    (folder / "bomb.csv.gz").write_bytes(gzip.compress(header) + gzip.compress(b"x\n" * (8 << 20)) * 640)
    for name, what in (("long.csv", "a line of 200 MB"), ("bomb.csv.gz", "an archive of 10 GB")):
        process, wall = _run(_CONVERT, folder / name)
        print(f"{what}: {wall:.2f} s to say {process.stderr.splitlines()[-1].rpartition(name + ': ')[2]!r}")


def main() -> None:
    print("layout            trades   wall, to Polars    CPU, to Polars       peak     Polars")
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "trades.csv")
        for layout in LAYOUTS:
            for count in SIZES:
                _write(source, layout, count)
                print(f"{layout:12} {count:11,} {_compare(source)}", flush=True)
        _refusals(Path(folder))


if __name__ == "__main__":
    main()
