"""Müller and Czado's simulated OSV (§2.3) and OSVt (table 5) trades, and their streaming fit."""

from __future__ import annotations

import math
from bisect import bisect_right
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfilter import load_settings
from tests.support.static_runs import CARRIED, moments, static_settings, stream, ticks_of

TRADES = 22_000
SYMBOLS = ("φ", "σ", "β₀", "β₁", "α₁", "α₂", "c₂", "c₃", "c₄", "c₅", "c₆", "ν")
TRUTH = (0.9, 0.2, 3.5, -0.3, 0.25, 0.15, 0.9, 1.8, 2.75, 3.65, 4.5)
NAMES = (
    *("phi", "sigma", "mean.intercept", "mean.change[1]"),
    *(f"volatility.{name}" for name in CARRIED[:2]),
    *(f"cut{index}" for index in range(2, 7)),
    "nu",
)
_MU = -0.6
_MIDDLE = 4  # the paper's category for no change


class Setting(NamedTuple):
    """ν, and the paper's mean and sd of the posterior means over its data sets."""

    nu: float | None
    means: tuple[float, ...]
    sds: tuple[float, ...]

    @property
    def truth(self) -> tuple[float, ...]:
        return (*TRUTH, self.nu) if self.nu else TRUTH


SETTINGS = {
    # The paper tabulates no simulation of OSV. These are its posterior for the IBM trades, table 4.
    "OSV": Setting(
        None,
        (0.9061, 0.2230, 3.5152, -0.3073, 0.2599, 0.1511, 0.9332, 1.8248, 2.7609, 3.6893, 4.5562),
        (0.0119, 0.0194, 0.0463, 0.0070, 0.0182, 0.0090, 0.0137, 0.0208, 0.0310, 0.0443, 0.0636),
    ),
    "OSVt, ν = 15": Setting(
        15,
        (0.8919, 0.2152, 3.5181, -0.3010, 0.2540, 0.1549, 0.9129, 1.8169, 2.7788, 3.6740, 4.5303, 14.8781),
        (0.0171, 0.0304, 0.0391, 0.0069, 0.0138, 0.0100, 0.0178, 0.0360, 0.0343, 0.0468, 0.0552, 2.4203),
    ),
    "OSVt, ν = 100": Setting(
        100,
        (0.8928, 0.2131, 3.5214, -0.3022, 0.2517, 0.1545, 0.9167, 1.8276, 2.7741, 3.6735, 4.5405, 98.2844),
        (0.0164, 0.0297, 0.0524, 0.0075, 0.0136, 0.0098, 0.0192, 0.0384, 0.0395, 0.0525, 0.0670, 8.3142),
    ),
}


def draw(nu: float | None, trades: int, seed: int) -> dict[str, Any]:
    """Return ticks from equations (4.1) to (4.3), with the centred covariates in the book."""
    generator = np.random.default_rng(seed)
    phi, sigma, intercept, slope, *others = TRUTH
    seconds = generator.gamma(1.5, 8.34 / 1.5, trades).round()
    lots = np.ceil(generator.lognormal(2.0, 1.5, trades)).clip(max=1800)
    regressors = np.log([seconds + 1, lots])
    regressors -= regressors.mean(axis=1, keepdims=True)
    errors = generator.standard_t(nu, trades) if nu else generator.normal(size=trades)
    cuts, categories, deviation = [0.0, *others[2:]], [_MIDDLE], 0.0
    for effect, error in zip(others[:2] @ regressors, errors, strict=True):
        deviation = phi * deviation + sigma * generator.normal()
        latent = intercept + slope * categories[-1] + math.exp((_MU + effect + deviation) / 2) * error
        categories.append(1 + bisect_right(cuts, latent))
    return ticks_of(np.array(categories[1:]) - _MIDDLE, list(regressors))


def fit(nu: float | None, trades: int, seed: int) -> NDArray[np.float64]:
    """Return the posterior means and sds of one data set, under the `mueller-czado-osv` preset's priors."""
    kind = "osvt" if nu else "osv"
    preset: Any = load_settings(preset="mueller-czado-osv").models[kind]
    renamed = {
        f"volatility.{old}": f"volatility.{new}"
        for old, new in zip(preset.in_volatility, CARRIED, strict=False)
    }
    model = {
        "volatility_covariates": CARRIED[:2],
        "priors": {renamed.get(name, name): prior for name, prior in preset.priors.items()},
        "prior_sd": preset.prior_sd,
        "particles": preset.particles,
    }
    found = stream(static_settings({kind: model}, seed=seed), draw(nu, trades, seed))[kind]
    means, sds = posterior = moments(found, NAMES if nu else NAMES[:-1])
    # Our lagged response runs from −3 to 3. The sd takes β₀ and β₁ as opposed, which is an upper bound.
    means[2] -= _MIDDLE * means[3]
    sds[2] += _MIDDLE * sds[3]
    return posterior
