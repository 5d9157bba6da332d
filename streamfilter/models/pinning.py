"""Holding the parameters of a model's submodels still, by a prior that leaves them no room."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from streamfilter.models.base import FittedPrior, Submodel

# A million trades move a parameter under this prior by about a millionth.
_PINNED_VARIANCE = 1e-12


def pinning_prior(submodels: Sequence[Submodel], values: Mapping[str, float]) -> FittedPrior:
    """Return the prior that holds every parameter at its value."""
    point: dict[str, float] = {}
    for part in submodels:
        space = part.likelihood.space
        names = [part.prefix + name for name in space.names]
        coordinates = space.unconstrained(np.array([[values[name] for name in names]]))[0]
        point |= zip(names, coordinates.tolist(), strict=True)
    covariance = tuple(map(tuple, (_PINNED_VARIANCE * np.eye(len(point))).tolist()))
    return FittedPrior(names=tuple(point), mean=tuple(point.values()), covariance=covariance)


def fitted_centre(submodels: Sequence[Submodel]) -> dict[str, float]:
    """Return the parameters at the centre of the submodels' fits, or nothing unless each has one."""
    values: dict[str, float] = {}
    for part in submodels:
        if part.fitted is None:
            return {}
        centre = part.likelihood.space.natural(np.array([part.fitted.mean]))[0]
        values |= zip(part.fitted.names, centre.tolist(), strict=True)
    return values
