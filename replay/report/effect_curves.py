"""What Müller and Czado's models say about the next change as one covariate varies.

The parameters are at their posterior means, and the other covariates at their averages. The latent state
follows the distribution that it settles into while all covariates are at their averages:

    OP, AOP     y*_{t−1} ~ N(m / (1 − φ), 1 / (1 − φ²)),   where m is the average of intercept + x'β
    OSV, OSVt   g_t ~ N(0, σ² / (1 − φ²))
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr, stdtr

from replay.report.recording import OrdinalSettings
from streamfilter.models.osv.filter import MU
from streamfilter.models.probit import ProbitSettings
from streamfilter.numerics.compile import Floats

Values = Mapping[str, float]

_NODES, _WEIGHTS = hermegauss(48)


def chances(
    settings: OrdinalSettings, parameters: Values, averages: Values, varied: str, grid: Floats
) -> Floats:
    """Return (grid, categories): the sizes from 0 for the probits, and the signed outcomes for OSV.

    An AOP whose latent state never settles has NaN.
    """

    def regression(prefix: str, names: Sequence[str], at: Floats | float) -> Floats:
        terms = (parameters[prefix + name] * (at if name == varied else averages[name]) for name in names)
        return np.full(len(grid), parameters.get(f"{prefix}intercept", 0.0) + sum(terms))

    cuts = np.array([0.0, *(value for name, value in parameters.items() if name.startswith("cut"))])
    phi = parameters.get("phi", 0.0)
    settled_variance = 1 / (1 - phi**2) if abs(phi) < 1 else np.nan
    if isinstance(settings, ProbitSettings):
        names = settings.design().names
        carried = phi * (1 + phi) * settled_variance * regression("", names, averages[varied])
        below = ndtr((cuts - (regression("", names, grid) + carried)[:, None]) / np.sqrt(settled_variance))
    else:
        gaps = cuts - regression("mean.", settings.mean_covariates, grid)[:, None]
        deviations = parameters["sigma"] * np.sqrt(settled_variance) * _NODES
        log_variances = MU + regression("volatility.", settings.in_volatility, grid)[:, None] + deviations
        standard = gaps[:, :, None] * np.exp(-log_variances / 2)[:, None, :]
        given_state = stdtr(parameters["nu"], standard) if "nu" in parameters else ndtr(standard)
        below = given_state @ (_WEIGHTS / _WEIGHTS.sum())
    found: Floats = np.diff(below, axis=1, prepend=0.0, append=1.0)
    return found
