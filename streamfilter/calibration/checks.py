"""What the data cannot tell about a part's parameters, in plain words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from streamfilter.calibration.parts import Target
from streamfilter.numerics.compile import Flags, Floats

_OBSERVATIONS_PER_PARAMETER = 10
_COLLINEAR = 1e-5  # an eigenvalue of the covariates' products, once each has length 1
_LISTED = 6


def listing(names: Sequence[str]) -> str:
    """Return the first few names."""
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def idle_parameters(part: Target) -> Flags:
    """Return which parameters are coefficients of a covariate that is always 0, as one the feed lacks is."""
    design, idle = part.observations.design, np.zeros(len(part.space), dtype=np.bool_)
    if len(design):
        idle[: design.shape[1]] = ~design.any(axis=0)
    return idle


def weaknesses(part: Target) -> list[str]:
    """Return each way in which only the prior holds some parameter in place."""
    count, parameters = len(part.observations.design), int((~idle_parameters(part)).sum())
    found = []
    if count < _OBSERVATIONS_PER_PARAMETER * parameters:
        found.append(f"too little data for {part.title}: {count:,} observations for {parameters} parameters")
    if count:
        found += _empty_categories(part)
    if count > parameters:
        found += [f"collinear covariates: {listing(names)}" for names in _collinear_groups(part) if names]
    return found


def _empty_categories(part: Target) -> list[str]:
    _, responses, trials, _ = part.observations
    if part.family in ("logit", "latent"):
        never = "yes" if not responses.any() else "no" if (responses == trials).all() else ""
        return [f"an empty category: the answer of {part.title} is never {never}"] if never else []
    if part.family not in ("probit", "osv"):
        return []  # only the family knows what its responses mean
    categories = 2 + sum(each.ordered for each in part.space.parameters)
    empty = np.flatnonzero(np.bincount(responses.astype(np.int64), minlength=categories) == 0)
    outcomes = empty - (categories // 2 if part.family == "osv" else 0)
    named = listing([str(each) for each in outcomes])
    return [f"an empty category: no trade has a {part.title} of {named} (try fewer `bins`)"] if named else []


def _collinear_groups(part: Target) -> list[list[str]]:
    design, names = part.observations.design, part.names
    used = np.flatnonzero(design.any(axis=0)).tolist()
    if part.family != "osv":
        return [_collinear(design[:, used], [names[column] for column in used])]
    in_mean = [column for column in used if names[column].startswith("mean.")]
    drivers = used[len(in_mean) :]
    return [
        _collinear(design[:, in_mean], [names[column] for column in in_mean]),
        _collinear(design[:, [0, *drivers]], ["the volatility's level", *(names[each] for each in drivers)]),
    ]


def _collinear(design: Floats, names: list[str]) -> list[str]:
    products = design.T @ design
    lengths = np.sqrt(products.diagonal())
    spectrum, axes = np.linalg.eigh(products / np.outer(lengths, lengths))
    involved = np.square(axes[:, spectrum < _COLLINEAR]).sum(axis=1) > 1e-3
    return [name for name, flag in zip(names, involved, strict=True) if flag]
