"""The parameters, the unconstrained coordinates in which they are learned, and their priors.

Every process is a case of dX = (a + bX) dt + (c + dX) dB. Over a day's narrow range of prices the data fix
a + bX and c + dX far better than their parts, so those sums at a reference price are the coordinates, with
a slope beside each where both parts are learned.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from streamfilter.errors import nearest
from streamfilter.inference.gaussian import Gaussian
from streamfilter.models.base import FittedPrior
from streamfilter.numerics.compile import Floats

# Each process's own names for the coefficients that it does not set to zero.
PROCESSES = {
    "lbm": {"mu": "a", "sigma": "c"},
    "gbm": {"mu": "b", "sigma": "d"},
    "ou": {"a": "a", "b": "b", "sigma": "c"},
    "lsde": {"a": "a", "b": "b", "c": "c", "d": "d"},
}
MAX_RHO = 0.9999
_ZERO_UNLESS_NAMED = ("a", "b", "c", "d", "tau", "spread", "switch_rate", "rate", "rate_power", "rate_slope")
_SHARES = ("alpha", "beta")
_POSITIVE = ("tau", "spread", "switch_rate", "rate", "rate_power")
_DRIFT_UNIT, _REVERSION_UNIT = 1e-5, 1e-2  # a second

# Independent normal priors. The two in _PER_PRICE are for a reference price of 1.
_PRIORS = {
    "drift": (0.0, 1.0),
    "reversion": (0.0, 1.0),
    "log_volatility": (math.log(1e-4), 2.0),
    "elasticity": (0.5, 1.0),
    "log_tau": (math.log(5e-5), 2.0),
    "logit_rho": (-1.0, 1.5),
    "log_spread": (math.log(0.5), 0.5),
    "log_switch_rate": (math.log(1 / 600), 1.5),
    "log_rate": (0.0, 2.5),
    "log_rate_power": (0.0, 1.0),  # with either sign allowed, swapping the states would give a second mode
    "rate_slope": (0.0, 1.5),
    "logit_alpha": (-1.5, 1.5),
    "logit_beta": (-1.5, 1.5),  # of the share that α leaves
}
# Logs of what the data may allow to be zero.
MAY_VANISH = ("log_volatility", "log_tau", "logit_rho", "log_spread", "logit_alpha", "logit_beta")
DRIFTS = ("drift", "reversion")  # which come first, and in which a log likelihood is nearly quadratic
SLOPES = (*DRIFTS, "elasticity", "rate_slope")
_PER_PRICE = ("log_volatility", "log_tau")

Values = dict[str, Floats]  # for each parameter, under the LSDE's names, its value in each cell


class Parameterisation:
    """The parameters of one configured model, and their coordinates."""

    def __init__(self, process: str, names: Sequence[str], fixed: Mapping[str, float]) -> None:
        self.general = {name: PROCESSES[process].get(name, name) for name in names}
        self.learned = tuple(name for name in names if name not in fixed)
        self._free = {self.general[name] for name in self.learned}
        self._given = dict.fromkeys(_ZERO_UNLESS_NAMED + _SHARES, 0.0)
        self._given |= {self.general[name]: fixed[name] for name in names if name in fixed}
        self.coordinates = (
            *DRIFTS[: len(self._free & {"a", "b"})],
            *("log_volatility", "elasticity")[: len(self._free & {"c", "d"})],
            *(["logit_rho"] if "rho" in self._free else []),
            *(f"log_{name}" for name in _POSITIVE if name in self._free),
            *(self._free & {"rate_slope"}),
            *(f"logit_{name}" for name in _SHARES if name in self._free),
        )

    def prior(self, reference: float, fitted: FittedPrior | None) -> Gaussian:
        """Return the prior. A fit replaces the coordinates that it names."""
        shift = math.log(reference)
        mean = np.array([_PRIORS[name][0] + shift * (name in _PER_PRICE) for name in self.coordinates])
        covariance = np.diag([_PRIORS[name][1] ** 2 for name in self.coordinates])
        if fitted:
            for name in fitted.names:
                if name not in self.coordinates:
                    raise ValueError(
                        f"the prior's {name!r} is not learned; {nearest(name, self.coordinates)}"
                    )
            rows = [self.coordinates.index(name) for name in fitted.names]
            mean[rows], covariance[np.ix_(rows, rows)] = fitted.mean, fitted.covariance
        return Gaussian.from_covariance(mean, covariance)

    def complete(self, learned: Values, cells: int) -> Values:
        """Return all the parameters, given the learned ones under the process's own names."""
        given = dict(
            zip(self._given, np.array([[*self._given.values()]]).T.repeat(cells, axis=1), strict=True)
        )
        return given | {self.general[name]: values for name, values in learned.items()}

    def decode(self, points: Floats, reference: float) -> Values:
        """Return the parameters at (cells, coordinates) points."""
        at = dict(zip(self.coordinates, points.T, strict=True))
        values = self.complete({}, len(points))
        if "drift" in at:
            if "reversion" in at:
                values["b"] = -_REVERSION_UNIT * at["reversion"]
            self._split(values, "a", "b", _DRIFT_UNIT * reference * at["drift"], reference)
        if "log_volatility" in at:
            volatility = _bounded_exp(at["log_volatility"])
            if "elasticity" in at:
                values["d"] = at["elasticity"] * volatility / reference
            self._split(values, "c", "d", volatility, reference)
        if "logit_rho" in at:
            values["rho"] = np.minimum(_logistic(at["logit_rho"]), MAX_RHO)
        values |= {name: _bounded_exp(at[f"log_{name}"]) for name in _POSITIVE if name in self._free}
        if "rate_slope" in at:
            values["rate_slope"] = at["rate_slope"]
        if "logit_alpha" in at:
            values["alpha"] = (1 - values["beta"]) * _logistic(at["logit_alpha"])
        if "logit_beta" in at:
            values["beta"] = (1 - values["alpha"]) * _logistic(at["logit_beta"])
        return values

    def _split(self, values: Values, constant: str, slope: str, total: Floats, reference: float) -> None:
        """Solve constant + slope × reference = total for the one that is still open."""
        if constant in self._free:
            values[constant] = total - values[slope] * reference
        else:
            values[slope] = (total - values[constant]) / reference

    def encode(self, values: Values, reference: float) -> Floats:
        """Return the (cells, coordinates) points of these parameters: the inverse of `decode`."""
        volatility = values["c"] + values["d"] * reference
        alpha, beta = values["alpha"], values["beta"]
        at = {
            "drift": (values["a"] / reference + values["b"]) / _DRIFT_UNIT,
            "reversion": -values["b"] / _REVERSION_UNIT,
            "log_volatility": _bounded_log(abs(volatility)),
            "elasticity": values["d"] * reference / np.where(volatility == 0, 1.0, volatility),
            "logit_rho": _bounded_log(values["rho"] / (1 - values["rho"])),
            "rate_slope": values["rate_slope"],
            "logit_alpha": _bounded_log(alpha) - _bounded_log(1 - alpha - self._given["beta"]),
            "logit_beta": _bounded_log(beta) - _bounded_log(1 - alpha - beta),
        } | {f"log_{name}": _bounded_log(values[name]) for name in _POSITIVE}
        return np.array([at[name] for name in self.coordinates]).reshape(-1, len(volatility)).T


def _bounded_exp(x: Floats) -> Floats:
    return np.exp(np.minimum(np.maximum(x, -40.0), 40.0))


def _logistic(x: Floats) -> Floats:
    return 1 / (1 + _bounded_exp(-x))


def _bounded_log(x: Floats) -> Floats:
    return np.log(np.maximum(x, math.exp(-40.0)))


def state_scores(states: int) -> Floats:
    """Return the volatility states' log multipliers for a `spread` of 1: evenly spaced, with variance 1."""
    scores: Floats = np.linspace(1 - states, states - 1, states) / 2
    return scores / math.sqrt((states**2 - 1) / 12) if states > 1 else scores
