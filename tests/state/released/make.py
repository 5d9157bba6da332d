"""Write the fixtures of a release, with that release's own code first on the path.

    PYTHONPATH=CHECKOUT python -P tests/state/released/make.py tests/state/released/COMMIT

It refuses a folder that exists: a fixture stands for what users hold, so it is never made again.
"""

import gzip
import json
import subprocess
import sys
from pathlib import Path

import polars as pl

import streamfilter as sf
from streamfilter.config.loading import presets

SAVED, FOLLOWING = 4500, 200  # trades; the default models have anchored by the first
# In the state file: a symbol whose tick size is not yet known, a young one, and one with a second session.
YOUNG = {"HELD": 6, "YOUNG": 60, "OLDER": 400}


def simulated(symbol, trades, seed):
    """Ticks with sizes, sides, ids and two levels of the book, and a night after the first 300."""
    settings = sf.load_settings(preset="lamprinakou")
    model = next(name for name, each in settings.models.items() if "bid2" in each.needed_fields())
    book = sf.simulate(settings, model, trades, symbol=symbol, seed=seed).ticks
    prices = sf.simulate(sf.load_settings(), "osv", trades, symbol=symbol, seed=seed).ticks["price"]
    shift = prices - book["price"]
    moved = {name: (book[name] + shift).round(2) for name in ("price", "bid", "ask", "bid2", "ask2")}
    frame = pl.DataFrame(book | moved | {"symbol": symbol}).with_row_index("id")
    return frame.with_columns(ts=pl.col("ts") + (pl.col("id") >= 300).cast(pl.Int64) * 60_000 * 10**9)


def expectations(engine, following):
    """What the release says now, and after the trades that follow."""
    before = engine.summary()["symbols"]
    result = engine.process(following)
    assert not result.faults and not result.rejects  # noqa: PT018
    return {"saved": before, "continued": engine.summary()["symbols"]}


def write(path, content):
    path.write_bytes(gzip.compress(content, mtime=0))


def replay(*arguments):
    subprocess.run([sys.executable, "-P", "-m", "replay", *map(str, arguments), "--quiet"], check=True)


def main(folder):
    folder.mkdir()
    ticks = simulated("SIM", SAVED + FOLLOWING, seed=1)
    write(folder / "following.csv.gz", ticks[SAVED:].write_csv().encode())
    expected = {}
    for preset in presets():
        engine = sf.Engine(sf.load_settings(preset=preset))
        engine.process(ticks[:SAVED])
        write(folder / f"{preset}.snapshot.gz", engine.snapshot("SIM"))
        expected[preset] = expectations(engine, ticks[SAVED:])

    young = {name: simulated(name, count + FOLLOWING, seed=2) for name, count in YOUNG.items()}
    first = pl.concat(young[name][:count] for name, count in YOUNG.items()).sort("ts", maintain_order=True)
    following = pl.concat(young[name][count:] for name, count in YOUNG.items())
    write(folder / "states-following.csv.gz", following.write_csv().encode())
    source, states = folder / "source.csv", folder / "states"
    first.write_csv(source)
    replay(source, "--save-state", states)
    write(folder / "states.gz", states.read_bytes())
    engine = sf.Engine()
    engine.process(first)
    expected["states"] = expectations(engine, following)

    ticks[:2000].write_csv(source)
    for model in ("fm", "op", "osv"):
        fit = folder / f"{model}.fit.json"
        replay("fit", source, "--model", model, "--out", fit)
        engine = sf.Engine(sf.load_settings(models={model: {"prior": str(fit)}}))
        expected[fit.name] = expectations(engine, ticks[SAVED:])
    write(folder / "expected.json.gz", json.dumps(expected).encode())
    source.unlink()
    states.unlink()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
