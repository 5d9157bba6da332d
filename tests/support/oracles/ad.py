"""The thesis's factor models in plain NumPy, sharing no code with the package.

`offsets` is intercept + x'β for each observation, and each function returns log P(observation | past).
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats


def glarma(offsets, trials, successes, phi=0.0, delta=0.0):
    """Equations (3.3) to (3.5), with the binomial residual of table 5.13."""
    chances, carried = np.empty(len(offsets)), 0.0
    for index, (offset, n, y) in enumerate(zip(offsets, trials, successes, strict=True)):
        chances[index] = chance = special.expit(offset + carried)
        carried = phi * carried + delta * (y - n * chance) / np.sqrt(n * chance * (1 - chance))
    return stats.binom.logpmf(successes, trials, chances)


class Latent(NamedTuple):
    """The state of equations (4.3) and (5.3). φ = 1 is the random walk."""

    phi: float
    sigma: float
    nu: float | None = None

    @property
    def first_scale(self):
        return self.sigma / np.sqrt(1 - self.phi**2) if self.phi < 1 else self.sigma

    @property
    def noise(self):
        return stats.t(self.nu) if self.nu else stats.norm()

    def path(self, count, generator):
        shocks = self.noise.rvs(count, random_state=generator)
        states = [self.first_scale * shocks[0]]
        for shock in shocks[1:]:
            states.append(self.phi * states[-1] + self.sigma * shock)
        return np.array(states)


class Filtered(NamedTuple):
    log_predictive: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


def _binomial(logits, n, y):
    return special.comb(n, y) * special.expit(logits) ** y * special.expit(-logits) ** (n - y)


def grid_filter(offsets, trials, successes, latent, points=401):
    """The exact recursion on a grid that is even near zero and widens to hold a Student t's tails."""
    spread = latent.first_scale if latent.phi < 1 else latent.sigma * np.sqrt(len(offsets))
    steps = np.linspace(-1, 1, points) * np.arcsinh(60 if latent.nu else 4)
    nodes, widths = 2 * spread * np.sinh(steps), np.cosh(steps)
    transition = widths * latent.noise.pdf((nodes - latent.phi * nodes[:, None]) / latent.sigma)
    transition /= transition.sum(axis=1, keepdims=True)
    masses = widths * latent.noise.pdf(nodes / latent.first_scale)
    masses /= masses.sum()
    found = []
    for offset, n, y in zip(offsets, trials, successes, strict=True):
        masses = masses * _binomial(offset + nodes, n, y)
        chance = masses.sum()
        masses /= chance
        mean = masses @ nodes
        found.append((np.log(chance), mean, np.sqrt(masses @ (nodes - mean) ** 2)))
        masses = masses @ transition
    return Filtered(*np.transpose(found))


def auxiliary_particle_filter(offsets, trials, successes, latent, particles, generator):
    """Algorithm 6. The likelihood estimate is the product of the two stages' mean weights."""

    def resample(weights):
        points = (np.arange(particles) + generator.random(particles)) / particles
        return np.searchsorted(np.cumsum(weights)[:-1], points * weights.sum())

    states, scale, found = np.zeros(particles), latent.first_scale, []
    for offset, n, y in zip(offsets, trials, successes, strict=True):
        first = _binomial(offset + latent.phi * states, n, y)
        parents = resample(first)
        shocks = generator.standard_t(latent.nu, particles) if latent.nu else generator.normal(size=particles)
        states = latent.phi * states[parents] + scale * shocks
        second = _binomial(offset + states, n, y) / first[parents]
        found.append(np.log(first.mean() * second.mean()))
        states, scale = states[resample(second)], latent.sigma
    return np.array(found)


def bar_changes(size, activity, direction):
    """The distribution of a bar's change (§5.2.1), lowest first, averaged over equally likely chances."""
    changes = np.zeros(2 * size + 1)
    for moves in range(size + 1):
        for rises in range(moves + 1):
            changes[size + 2 * rises - moves] += np.mean(stats.binom.pmf(moves, size, activity)) * np.mean(
                stats.binom.pmf(rises, moves, direction)
            )
    return changes
