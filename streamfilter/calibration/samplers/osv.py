"""The GM-MGMC sampler of OSV and OSVt (Müller and Czado, algorithms 1 and 2).

    y*_t = intercept + x_t'β + exp(h_t / 2) ε_t / √λ_t,     h_t = μ + z_t'α + g_t,     g_t = φ g_{t−1} + σ η_t

Given y*, the log of a squared residual is h plus log ε², and that is taken as a mixture of normals. Given
each one's component the model of g is linear and Gaussian, so α, φ and σ are updated on the Kalman
likelihood with g integrated out, and the simulation smoother then draws g in one block.

The paper tailors a proposal for (α, φ, σ) by optimising at every iteration. Here α has its exact conditional
and (φ, σ) a tuned random walk, for a few passes of the filter. The mixture has the ten components of Omori,
Chib, Shephard and Nakajima (2007), which fit log ε² more closely than the paper's seven.
"""

from __future__ import annotations

import math

import numpy as np

from streamfilter.calibration.parts import Target
from streamfilter.calibration.samplers.chain import canonical
from streamfilter.calibration.samplers.kalman import StateSpace
from streamfilter.calibration.samplers.natural_prior import NaturalPrior
from streamfilter.calibration.samplers.ordinal import Moves, OrdinalChain, truncated_normal
from streamfilter.models.osv.filter import MU
from streamfilter.numerics.compile import Floats, Integers

SHARES, MEANS, VARIANCES = np.array(
    [
        (0.00609, 1.92677, 0.11265),
        (0.04775, 1.34744, 0.17788),
        (0.13057, 0.73504, 0.26768),
        (0.20674, 0.02266, 0.40611),
        (0.22715, -0.85173, 0.62699),
        (0.18842, -1.97278, 0.98583),
        (0.12047, -3.46788, 1.57469),
        (0.05591, -5.55246, 2.54498),
        (0.01575, -8.68384, 4.16591),
        (0.00115, -14.65000, 7.33342),
    ]
).T
_LOG_HEIGHTS, _CENTRES, _BENDS = (
    each.astype(np.float32)[:, None] for each in (np.log(SHARES / np.sqrt(VARIANCES)), MEANS, 0.5 / VARIANCES)
)


def draw_components(log_squares: Floats, generator: np.random.Generator) -> Integers:
    """Draw the mixture's component behind each log ε²."""
    distances = log_squares.astype(np.float32).clip(-40, 15) - _CENTRES
    running = np.exp(np.maximum(_LOG_HEIGHTS - _BENDS * distances * distances, -80))
    for row in range(1, len(running)):
        running[row] += running[row - 1]
    passed = running[:-1] < running[-1] * generator.random(len(log_squares), dtype=np.float32)
    components: Integers = passed.sum(axis=0, dtype=np.int8).astype(np.int64)
    return components


class OsvChain(OrdinalChain):
    """The values are the intercept, β, α, φ, σ, OSVt's ν, and the cutpoints. `path` is g."""

    def __init__(
        self, part: Target, prior: NaturalPrior, values: Floats, generator: np.random.Generator, moves: Moves
    ) -> None:
        super().__init__(part, prior, values, generator, moves)
        design, categories, _, starts = part.observations
        in_mean = sum(name.startswith("mean.") for name in part.space.names)
        self._observe(categories.astype(np.int64), design.T[:in_mean])
        self._drivers = np.ascontiguousarray(design.T[in_mean:])
        self._effects = list(range(in_mean, design.shape[1]))
        self._dynamics = [self._places["phi"], self._places["sigma"]]
        self._follows = 1.0 - starts
        self.place(np.zeros(len(categories)), np.ones(len(categories)))

    def place(self, path: Floats, precisions: Floats) -> None:
        """Set g and λ."""
        self.path, self.precisions = path, precisions
        self._sds = np.exp((MU + self.log_volatility().clip(-200, 200)) / 2) / np.sqrt(precisions)

    def _effect(self) -> Floats:
        effect: Floats = self.values[self._effects] @ self._drivers
        return effect

    def log_volatility(self) -> Floats:
        """Return h − μ, whose exponential the stream publishes as `volatility`."""
        return self._effect() + self.path

    def errors(self, values: Floats, latent: Floats) -> Floats:
        errors: Floats = (latent - self._regression(values)) / self._sds
        return errors

    def state_space(self, values: Floats, noise: Floats) -> StateSpace:
        """Return the model of g. Its first variance is σ², where appendix A.2 prints σ."""
        phi, sigma = values[self._dynamics]
        return StateSpace(noise, phi * self._follows, np.full(len(noise), sigma * sigma))

    def _draw_latent(self) -> None:
        self.latent = truncated_normal(
            self._regression(self.values), self._sds, *self._bounds(), self.generator
        )

    def _linearise(self) -> tuple[Floats, Floats]:
        """Return observations of z'α + g with Gaussian noise, and its variances."""
        log_squares = np.log(np.square(self.errors(self.values, self.latent)) + 1e-20)
        components = draw_components(log_squares, self.generator)
        return log_squares + self.log_volatility() - MEANS[components], VARIANCES[components]

    def _draw_path(self, observed: Floats, noise: Floats) -> None:
        unexplained = observed - self._effect()
        self.place(
            self.state_space(self.values, noise).draw_path(unexplained, self.generator), self.precisions
        )

    def _draw_dynamics(self, observed: Floats, noise: Floats) -> None:
        unexplained = observed - self._effect()
        known: dict[bytes, float] = {}

        def log_likelihood(values: Floats) -> float:
            if (key := values.tobytes()) not in known:
                known[key] = self.state_space(values, noise).log_likelihood(unexplained)
            return known[key]

        # More persistence with less noise keeps the variance of g, and is what the data tell least well.
        for name, axes in (("along", [[1.0, 0.0], [-0.5, 0.0]]), ("across", [[0.0, 0.0], [0.0, 1.0]])) * 2:
            self._walk(name, self._dynamics, log_likelihood, np.array(axes))

    def _draw_effects(self, observed: Floats, noise: Floats) -> float:
        """Draw α. Return how much the log squares have risen, if the scale of y* was drawn with it."""
        model = self.state_space(self.values, noise)
        design = np.array([model.whiten(each) for each in self._drivers]).reshape(-1, len(noise))
        if self.moves == "gm-stretch":
            return self._draw_effects_and_scale(
                design, model.whiten(observed), model.whiten(np.ones(len(noise)))
            )
        if self._effects:
            self._draw(self.conditional(self._effects, design, model.whiten(observed)))
        return 0.0

    def _draw_effects_and_scale(self, design: Floats, response: Floats, level: Floats) -> float:
        """A covariate that is far from zero ties α to the scale of y*, so neither moves well alone."""
        conditional = self.conditional(self._effects, design, response)
        design = np.vstack([design, -level])
        precision, shift = design @ design.T, design @ response
        precision[:-1, :-1] += conditional.prior_precision
        shift[:-1] += conditional.prior_shift
        draw = canonical(precision, shift).sample(self.generator, 1)[0]
        rise, scaled = float(draw[-1]), self._coefficients + self.cuts
        values = self.moved(self._effects, draw[:-1])
        values[scaled] *= math.exp(rise / 2)
        if not self._accept(values, conditional.log_correction(self.values, values) + len(scaled) * rise / 2):
            return 0.0
        self.latent = math.exp(rise / 2) * self.latent
        return rise

    def refresh(self) -> None:
        self._draw_latent()
        self._draw_path(*self._linearise())

    def step(self) -> None:
        self._draw_latent()
        self._draw(self.conditional(self._coefficients, self._design / self._sds, self.latent / self._sds))
        self.move_cutpoints()
        observed, noise = self._linearise()
        self._draw_dynamics(observed, noise)
        self._draw_path(observed + self._draw_effects(observed, noise), noise)
        if "nu" in self._places:
            heavy_errors = self.errors(self.values, self.latent) / np.sqrt(self.precisions)
            self.place(self.path, self._draw_tails(heavy_errors))
