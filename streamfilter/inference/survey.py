"""A log likelihood of weighted rows, measured about one point in a single pass over the rows."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamfilter.inference.gaussian import Gaussian
from streamfilter.inference.likelihood import Likelihood
from streamfilter.inference.quadratic import assemble, stencil, substitute, through_stencil
from streamfilter.numerics.compile import Floats, Singles

_LANES = 16  # the kernels take this many points for the price of one


class Blocks(NamedTuple):
    """Rows in consecutive blocks, and some ways to weigh the blocks."""

    rows: Singles
    ends: Sequence[int]  # of each block
    weights: Floats  # (weighings, blocks)
    skip: int = 0  # first rows that only warm the latent state

    @classmethod
    def whole(cls, rows: Singles, skip: int) -> Blocks:
        """Return the rows as one block of weight 1."""
        return cls(rows, [len(rows)], np.ones((1, 1)), skip)


class Survey(NamedTuple):
    """The log likelihood under each weighing."""

    quadratics: Floats  # (weighings, d + 1, d + 1)
    probed: Floats  # (probes,) the first weighing's exact values at the probes
    bends: Floats  # (blocks, probes / 2) how far each block's own log likelihood is from linear at each pair


def survey(likelihood: Likelihood, blocks: Blocks, around: Gaussian, probes: Floats | None = None) -> Survey:
    """Expand about a Gaussian's mean. `probes` are further standard points, then their mirror images."""
    size = len(around.mean)
    design = np.zeros((1, size)) if likelihood.has_derivatives else stencil(size)
    standard = design if probes is None else np.vstack([design, probes])
    padded = standard[np.arange(len(standard) + -len(standard) % _LANES) % len(standard)]
    values = likelihood.space.natural(around.from_standard(padded))
    by_block = likelihood.by_block(values, blocks.rows, blocks.ends, blocks.skip)
    heights, at_probes = blocks.weights @ by_block, slice(len(design), len(standard))
    if likelihood.has_derivatives:
        quadratics = _by_scoring(likelihood, blocks, around.mean, heights[:, 0])
    else:
        quadratics = through_stencil(heights[:, : len(design)], around)
    rises = by_block[:, at_probes] - by_block[:, :1]
    half = rises.shape[1] // 2
    return Survey(quadratics, heights[0, at_probes], rises[:, :half] + rises[:, half:])


def probe_count(likelihood: Likelihood) -> int:
    """Return an even number of probes, at least 12, that fills the last vector of a survey."""
    design = 1 if likelihood.has_derivatives else len(stencil(len(likelihood.space)))
    return (12 + -(design + 12) % _LANES) // 2 * 2


def _by_scoring(likelihood: Likelihood, blocks: Blocks, point: Floats, heights: Floats) -> Floats:
    space = likelihood.space
    residuals, slopes = likelihood.scores(space.natural(point[None])[0], blocks.rows, blocks.skip)
    residuals = np.where(np.isfinite(residuals), residuals, 0.0)
    spans = [slice(*each) for each in pairwise([0, *blocks.ends])]
    gradients = np.array([residuals[span] @ slopes[span] for span in spans])
    informations = np.array([(slopes[span].T @ slopes[span]).ravel() for span in spans])
    hessians = -(blocks.weights @ informations).reshape(-1, len(point), len(point))
    in_own_units = assemble(heights, blocks.weights @ gradients, hessians)
    stretch = np.exp(space.log_slopes(point[None])[0])
    return substitute(in_own_units, -point * stretch, np.diag(stretch))
