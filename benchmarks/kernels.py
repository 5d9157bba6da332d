"""Nanoseconds a particle-step of each likelihood, beside one vectorised exp, and the instructions used.

Cached kernels cannot be disassembled, so this compiles afresh into a temporary folder.
"""

from __future__ import annotations

import os
import re
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from streamfilter import load_settings
from streamfilter.inference.likelihood import LEADING, Likelihood
from streamfilter.numerics.compile import Singles, kernel
from streamfilter.numerics.elementary import exp
from tests.support.tables import print_table

PARTICLES, ROWS, BINS = 256, 2000, (1, 2, 3)
_PACKED = re.compile(
    r"^\s*v?(?:f\w+|add|sub|mul|div)ps\s.*%([xyz]mm)|^\s*f\w+(?:\.4s|\s+v\d+\.4s)", re.MULTILINE
)


@kernel
def exponentials(values: Singles, out: Singles) -> None:
    """The yardstick."""
    for lane in range(len(out)):
        out[lane] = exp(values[lane])


def likelihoods() -> dict[str, Likelihood]:
    """Return one of each."""

    def model(**table: Any) -> Any:
        return load_settings(models={"it": table}).models["it"]

    def activity(**table: Any) -> Any:
        return model(kind="ad", activity=table).plans(BINS)[0].likelihood()

    two = ["active[1]", "active[2]"]
    return {
        "GLM, 3 coefficients": activity(covariates=two),
        "GLM, the rich set": activity(),
        "GLARMA": activity(covariates=two, dynamics="glarma"),
        "Latent AR(1)": activity(covariates=two, dynamics="ar1"),
        "OP": model(kind="op").likelihood(BINS),
        "AOP, particle filter of 8": model(kind="aop", state_particles=8).likelihood(BINS),
        "AOP, quadrature": model(kind="aop", filter="quadrature").likelihood(BINS),
        "AOP, three points": model(kind="aop").likelihood(BINS).without_noise().roughly(),
        "OSV": model(kind="osv").likelihood(BINS),
    }


def nanoseconds(work: Callable[[], object], steps: int) -> float:
    """Return the best of several timings, for each step."""
    return min(timeit.repeat(work, number=1, repeat=7)) / steps * 1e9


def vector_instructions(compiled: Any) -> str:
    """Return how many packed arithmetic instructions use the widest registers."""
    registers = _PACKED.findall(compiled.inspect_asm(compiled.signatures[0]))
    widest = max(registers, default="")
    return f"{registers.count(widest)} {widest}"


def rows() -> Iterator[tuple[str, str, str, str]]:
    """Measure everything."""
    generator = np.random.default_rng(1)
    values = generator.normal(size=(2, 65_536)).astype(np.float32)
    one_exp = nanoseconds(lambda: exponentials(*values), values.shape[1])
    yield "One `exp`", f"{one_exp:.2f}", "1", vector_instructions(exponentials)
    for name, likelihood in likelihoods().items():
        data = 0.3 * generator.normal(size=(ROWS, LEADING + likelihood.covariates)).astype(np.float32)
        data[:, :LEADING] = [[1, row % 3 % 2, 0] for row in range(ROWS)]
        space = likelihood.space
        points = space.natural(space.prior_mean + 0.1 * generator.normal(size=(PARTICLES, len(space))))
        cost = nanoseconds(lambda: likelihood.log_likelihood(points, data), ROWS * PARTICLES)  # noqa: B023
        yield name, f"{cost:.2f}", f"{cost / one_exp:.0f}", vector_instructions(likelihood.sweep_kernel)


if __name__ == "__main__":
    if "--fresh" in sys.argv:
        print_table(["Likelihood", "ns a particle-step", "In exps", "Packed instructions"], rows())
    else:
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-m", "benchmarks.kernels", "--fresh"]
            subprocess.run(command, check=True, env=os.environ | {"NUMBA_CACHE_DIR": cache})
