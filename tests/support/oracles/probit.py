"""Müller and Czado's probit models in plain NumPy, sharing no code with the package.

`means` is intercept + x'β for each observation, and `cuts` are the finite cutpoints, from 0.
"""

import numpy as np
from scipy import special


def edges(cuts):
    return np.array([-np.inf, *cuts, np.inf])


def draw(means, phi, cuts, generator):
    """Equations (2.1) and (2.2), with categories from 0."""
    latent, path = generator.normal(), []
    for mean in means:
        latent = mean + phi * latent + generator.normal()
        path.append(latent)
    return np.searchsorted(cuts, path, side="right")


def aop_forecasts(means, categories, phi, cuts, points=120):
    """Return P(category | past) for every observation and category, by dense nodes on each interval."""
    places, weights = np.polynomial.legendre.leggauss(points)
    reach = (np.abs(means).max() + 2) / (1 - abs(phi)) + 8
    bounds = edges(cuts).clip(-reach, cuts[-1] + reach)
    nodes = 8 * places
    masses = weights * np.exp(-(nodes**2) / 2)
    forecasts = []
    for mean, category in zip(means, categories, strict=True):
        masses, centres = masses / masses.sum(), mean + phi * nodes
        forecasts.append(masses @ np.diff(special.ndtr(edges(cuts) - centres[:, None])))
        lower, upper = bounds[category : category + 2]
        nodes = lower + (upper - lower) * (places + 1) / 2
        masses = weights * (masses @ np.exp(-((nodes - centres[:, None]) ** 2) / 2))
    return np.array(forecasts)


def log_likelihood(forecasts, categories):
    return np.log(forecasts[np.arange(len(categories)), categories]).sum()
