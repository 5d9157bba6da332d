"""OSV and OSVt, equations (2.1) to (2.3) and (4.2), in plain NumPy, sharing no code with the package.

`means` is intercept + x'β and `effects` is z'α for each observation. `cuts` are the finite cutpoints.
"""

import numpy as np
from scipy import signal, special

MU = -0.6


def draw(means, effects, phi, sigma, nu, cuts, generator):
    count = len(means)
    deviations = signal.lfilter([sigma], [1, -phi], generator.normal(size=count))
    errors = generator.normal(size=count) / np.sqrt(generator.gamma(nu / 2, 2 / nu, count) if nu else 1)
    return np.searchsorted(cuts, means + np.exp((MU + effects + deviations) / 2) * errors, side="right")


def grid_filter(means, effects, categories, phi, sigma, nu, cuts, points=121):
    """Return P(category | past) for every observation and category, and the mean of exp(h − μ) after each."""
    nodes = np.linspace(-6, 6, points) * sigma / np.sqrt(1 - phi**2)
    transition = np.exp(-(((nodes - phi * nodes[:, None]) / sigma) ** 2) / 2)
    transition /= transition.sum(axis=1, keepdims=True)
    masses, forecasts, volatilities = transition[points // 2], [], []
    for mean, effect, category in zip(means, effects, categories, strict=True):
        standard = (np.asarray(cuts) - mean) * np.exp(-(MU + effect + nodes[:, None]) / 2)
        below = special.stdtr(nu, standard) if nu else special.ndtr(standard)
        chances = np.diff(below, prepend=0, append=1)
        forecasts.append(masses @ chances)
        masses = masses * chances[:, category] / forecasts[-1][category]
        volatilities.append(masses @ np.exp(effect + nodes))
        masses = masses @ transition
    return np.array(forecasts), np.array(volatilities)
