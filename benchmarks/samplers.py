"""Effective draws a CPU second of the batch samplers, beside NumPyro's NUTS on the same model and trades.

The figure is for the slowest parameter. Our time covers the whole method: finding the mode, the warm-up and
the evidence. NUTS is charged for neither its warm-up nor its compilation. Its environment comes from
`make build/numpyro/bin/python`. A second table shows that memory does not follow the iterations.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamfilter import load_settings, simulate
from streamfilter.calibration.methods import Job
from streamfilter.calibration.options import FitOptions
from streamfilter.calibration.parts import Target, split
from streamfilter.calibration.results import arviz
from streamfilter.calibration.threads import Threads
from streamfilter.engine.symbol import make_tape
from streamfilter.numerics.compile import Floats, single_threaded
from streamfilter.ticks import TickBatch
from tests.support.tables import print_table

METHODS = ("marginal", "gm-stretch", "gm-mgmc")
NUTS_WARMUP, NUTS_DRAWS = 500, 1000
_PEER = Path(__file__).with_name("nuts_peer.py")


def simulated_part(kind: str, trades: int) -> Target:
    """Return the model's own part, without AOP's direction factor."""
    settings = load_settings(models={kind: {}}, tick_size=0.01, spike_filter=False)
    batch = TickBatch.from_columns(simulate(settings, kind, trades + 1).ticks)
    runs = make_tape(settings).read(batch.marks, batch.values).runs
    return next(split(settings.models[kind], settings.bins, runs))


@single_threaded
def ours(part: Target, method: str, options: FitOptions) -> tuple[Floats, float]:
    """Return the draws and the CPU seconds."""
    started = time.process_time()
    values = Job(part, options, np.random.default_rng(1), Threads(1)).sample(method).values
    return values, time.process_time() - started


def nuts(python: Path, kind: str, part: Target, centre: Floats) -> tuple[Floats, float, str]:
    """Return the peer's draws, its CPU seconds and its version."""
    priors, start, last_cut = {}, {}, 0.0
    for each, value in zip(part.space.parameters, centre.tolist(), strict=True):
        priors[each.name] = (each.prior.family, *each.prior.numbers)
        start[each.name] = value - last_cut if each.ordered else (value + 1) / 2 if each.prior.beta else value
        last_cut = value if each.ordered else 0.0
    design, categories, _, _ = part.observations
    problem = {"kind": kind, "priors": priors, "start": start, "warmup": NUTS_WARMUP, "draws": NUTS_DRAWS}
    problem |= {"design": design.tolist(), "categories": categories.astype(int).tolist()}
    with tempfile.TemporaryDirectory() as folder:
        given, drawn = Path(folder, "problem.json"), Path(folder, "draws.npz")
        given.write_text(json.dumps(problem))
        subprocess.run([python, _PEER, given, drawn], check=True)
        with np.load(drawn) as found:
            return found["values"][None], float(found["seconds"]), str(found["version"])


def compare(python: Path, kind: str, trades: int) -> Iterator[list[str]]:
    part = simulated_part(kind, trades)
    ours(simulated_part(kind, 200), "gm-stretch", FitOptions(iterations=50, warmup=0))  # compiles
    runs = {method: ours(part, method, FitOptions()) for method in METHODS}
    reference = runs[METHODS[0]][0]
    centre, spread = reference.mean(axis=(0, 1)), reference.std(axis=(0, 1))
    draws, seconds, version = nuts(python, kind, part, centre)
    peer_rate = None
    for name, (values, taken) in {f"NUTS (NumPyro {version})": (draws, seconds), **runs}.items():
        sizes = [float(arviz.ess(each)) for each in np.moveaxis(values, 2, 0)]
        rate, slowest = min(sizes) / taken, part.names[int(np.argmin(sizes))]
        peer_rate = peer_rate or rate
        apart = np.abs((values.mean(axis=(0, 1)) - centre) / spread).max()
        figures = [f"{min(sizes):,.0f}", *(f"{each:,.1f}" for each in (taken, rate, rate / peer_rate))]
        yield [kind, name, f"`{slowest}`", *figures, f"{apart:.2f}"]


def peak_megabytes(part: Target, method: str, iterations: int) -> float:
    tracemalloc.start()
    ours(part, method, FitOptions(chains=2, iterations=iterations, warmup=0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trades", type=int, default=5000)
    parser.add_argument(
        "--peer", type=Path, default=Path("build/numpyro/bin/python"), help="a Python with NumPyro"
    )
    arguments = parser.parse_args()
    if not arguments.peer.exists():
        parser.error(f"there is no {arguments.peer}; run `make build/numpyro/bin/python`")
    if hasattr(os, "sched_setaffinity"):  # so that JAX's idle threads do not count against it
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print(f"{arguments.trades:,} simulated trades")
    print_table(
        ["Model", "Sampler", "Slowest", "ESS", "CPU s", "ESS/s", "Times NUTS", "Sds from `marginal`"],
        (row for kind in ("aop", "osv") for row in compare(arguments.peer, kind, arguments.trades)),
    )
    part, lengths = simulated_part("osv", arguments.trades), (100, 1000)
    print_table(
        ["OSV", *(f"Peak MB, 2 × {each:,} iterations" for each in lengths)],
        (
            [method, *(f"{peak_megabytes(part, method, each):.1f}" for each in lengths)]
            for method in METHODS[:2]
        ),
    )


if __name__ == "__main__":
    main()
