"""CPU time on one core, beside `particles` and River in the same run."""

from __future__ import annotations

import contextlib
import io
import math
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import polars as pl
from river.linear_model import LogisticRegression
from scipy.signal import lfilter

from benchmarks.common import run_particles, sample_ticks
from benchmarks.regression import SETTINGS, TRADES, peer_seconds, regression_ticks
from replay.cli import main as replay
from streamfilter import Engine, load_settings
from streamfilter.engine.warmup import warm_up
from streamfilter.ticks import TickBatch
from tests.support.tables import print_table

BATCH, REPEATS = 4096, 3
Row = tuple[str, str, str, str]


def cpu_seconds(work: Callable[[], object]) -> float:
    """Return the least of a few timings."""
    timings = []
    for _ in range(REPEATS):
        started = time.process_time()
        work()
        timings.append(time.process_time() - started)
    return min(timings)


def compared(work: str, ours: float, peers: float) -> Row:
    """Return a row of the table from two times in seconds."""
    return work, f"{ours * 1e6:.3g}", f"{peers * 1e6:.3g}", f"{peers / ours:.3g}"


def regression(folder: Path) -> tuple[float, dict[str, float]]:
    """Return the seconds a trade of `replay`, and of the peer by its number of Metropolis steps."""
    (folder / "logit.toml").write_text(SETTINGS)
    ticks = regression_ticks()
    pl.DataFrame(ticks | {"symbol": "SIM"}).write_csv(folder / "ticks.csv")
    with contextlib.redirect_stdout(io.StringIO()):
        ours = cpu_seconds(
            lambda: replay([f"{folder}/ticks.csv", f"--config={folder}/logit.toml", "--quiet"])
        )
    return ours / TRADES, {steps: peer_seconds(ticks, steps) for steps in (9, 3)}


def particle_filter() -> Iterator[Row]:
    """Compare filters over 2,000 observations at φ = 0.5. Ours runs 64 side by side, as it does in IBIS."""
    generator, cuts, count = np.random.default_rng(1), np.array([-np.inf, 0, 1.2, 2.2, np.inf]), 2000
    x = generator.normal(size=count)
    sizes = np.searchsorted(cuts, lfilter([1], [1, -0.5], 0.1 + 0.3 * x + generator.normal(size=count))) - 1
    peer = run_particles(
        "apf", lower=cuts[sizes], upper=cuts[sizes + 1], mean=0.1 + 0.3 * x, phi=0.5, counts=[1000], runs=40
    )["1000"]
    rows = np.column_stack([np.ones(count), sizes, np.zeros(count), x]).astype(np.float32)
    values = np.tile([0.1, 0.3, 0.5, 1.2, 2.2], (64, 1))

    def ours(particles: int) -> tuple[float, float]:
        model = {"covariates": ["change[1]"], "state_particles": particles}
        likelihood = load_settings(models={"aop": model}).models["aop"].likelihood((1, 2, 3))
        spread = likelihood.log_likelihood(values, rows).std(ddof=1)
        return cpu_seconds(lambda: likelihood.log_likelihood(values, rows)) / len(values) / count, spread

    yield compared("APF step, 1,000 particles each", ours(1000)[0], peer["seconds"] / count)
    particles = next(each for each in (8, 12, 16, 24, 32, 64, 128, 1000) if ours(each)[1] <= peer["sd"])
    seconds, spread = ours(particles)
    work = f"APF step, equal spread: {particles} particles (sd {spread:.2f}) and 1,000 (sd {peer['sd']:.2f})"
    yield compared(work, seconds, peer["seconds"] / count)


def preset(name: str, ticks: TickBatch) -> float:
    """Return the engine's seconds a trade."""
    settings = load_settings(preset=name)
    warm_up(settings)

    def run() -> None:
        engine = Engine(settings)
        for start in range(0, len(ticks), BATCH):
            engine.process(ticks[start : start + BATCH])

    return cpu_seconds(run) / len(ticks)


def river() -> float:
    """Return the seconds for one forecast and one update of a logistic regression on 8 features."""
    generator = np.random.default_rng(1)
    features = [dict(enumerate(row)) for row in generator.normal(size=(TRADES, 8)).tolist()]
    answers = [generator.random() < 1 / (1 + math.exp(-row[0])) for row in features]

    def run() -> None:
        model = LogisticRegression()
        for row, answer in zip(features, answers, strict=True):
            model.predict_proba_one(row)
            model.learn_one(row, answer)

    return cpu_seconds(run) / TRADES


def rows() -> Iterator[Row]:
    """Measure everything."""
    with tempfile.TemporaryDirectory() as folder:
        ours, peers = regression(Path(folder))
    boeing = sample_ticks("clean/ba-2008.csv.gz")
    for steps, peer in peers.items():
        yield compared(f"Logistic regression through `replay`; peer moves {steps} steps", ours, peer)
    yield compared("The `fast` preset on ba-2008; River", preset("fast", boeing), river())
    yield from particle_filter()


if __name__ == "__main__":
    print_table(["Work", "Ours, µs", "Peer, µs", "Times as fast"], rows())
