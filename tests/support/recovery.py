"""Has a model learned the parameters behind its data?

A mean within a few sds of the truth does not show it, because a wide prior has one too.
"""

from typing import NamedTuple

import numpy as np

from streamfilter.numerics.compile import Floats
from tests.support.static_runs import moments, stream
from tests.support.streams import part

# A 1 in 16,000 event for one parameter, and the 1% level for 170 of them.
MOST_SDS = 4
# Precisions add, so the sd halves once the data say three times as much as the prior.
CONTRACTION = 0.5
# A few thousand binned changes say little of the degrees of freedom behind them.
TAIL_WEIGHTS = ("nu", "activity.nu")


class Recovery(NamedTuple):
    """Parameters' true values, with their means and sds before and after the data."""

    names: tuple[str, ...]
    truth: Floats  # (parameters,)
    prior: Floats  # (2, parameters): means, then sds
    posterior: Floats  # (2, parameters)

    @property
    def errors(self):
        """Of the posterior means, in posterior sds."""
        return (self.posterior[0] - self.truth) / self.posterior[1]

    def complaints(self, weakly_identified=()):
        """Return what is wrong. The data say too little of the `weakly_identified` to halve their sds."""
        found = []
        for name, error, share in zip(
            self.names, self.errors, self.posterior[1] / self.prior[1], strict=True
        ):
            if not abs(error) < MOST_SDS:
                found.append(f"{name} is {error:.1f} sds from the truth")
            if not share < CONTRACTION and name not in weakly_identified:
                found.append(f"{name} keeps {share:.2f} of its prior sd")
        # By Bayes' rule, the posterior density at the truth over the prior's is the truth's likelihood over
        # the evidence. Both densities are taken as independent normals.
        if not _log_density(self.truth, *self.posterior) > _log_density(self.truth, *self.prior):
            found.append("the truth has become no likelier")
        return found


def _log_density(values, means, sds):
    return -np.sum(np.log(sds) + ((values - means) / sds) ** 2 / 2)


def recovery_of(settings, model, ticks, truth, summary=None):
    """Lay a model's prior and posterior beside the truth. `summary` is its own after the ticks, if known."""
    # A first trade has no change to learn from.
    before, after = stream(settings, part(ticks, 0, 1))[model], summary or stream(settings, ticks)[model]
    names = tuple(name for name in truth if name in after["parameters"])
    values = np.array([truth[name] for name in names])
    return Recovery(names, values, moments(before, names), moments(after, names))
