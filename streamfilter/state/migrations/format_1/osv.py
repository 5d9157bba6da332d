"""The state of OSV, whose mean was a share of the last cutpoint and is now one of the middle category."""

from typing import Any

import numpy as np

from streamfilter.state.layout import State
from streamfilter.state.migrations.format_1 import ibis


def upgrade(saved: State, settings: State, bins: int) -> State:
    """Return it in format 2. Every particle keeps its parameters, in other coordinates."""
    state = ibis.upgrade_within(saved)["ibis"]
    in_mean = 1 + len(settings["mean_covariates"])

    def gaps_of(points: Any) -> Any:
        return np.exp(points[:, 1 - 2 * bins :].clip(-30, 30))

    def centred(points: Any) -> Any:
        gaps, moved = gaps_of(points), points.copy()
        moved[:, :in_mean] *= gaps.sum(axis=1, keepdims=True)
        moved[:, 0] -= gaps[:, : bins - 1].sum(axis=1)
        moved[:, :in_mean] /= gaps[:, bins - 1 : bins]
        return moved

    def restated(gaussian: State) -> State:
        mean, steps = gaussian["mean"], 1e-3 * np.linalg.inv(gaussian["root"])
        units = np.linalg.inv((centred(mean + steps) - centred(mean - steps)) / 2e-3)
        return {"mean": centred(mean[None])[0], "root": np.linalg.cholesky(units @ units.T)}

    cloud, anchor, gaps = state["cloud"], state["anchor"], gaps_of(state["cloud"]["points"])
    cloud["log_bases"] = cloud["log_bases"] + in_mean * np.log(gaps[:, bins - 1] / gaps.sum(axis=1))
    for holder in (cloud, state["proposals"]):
        holder["points"] = centred(holder["points"])
    state["fit"], anchor["centre"] = restated(state["fit"]), centred(anchor["centre"][None])[0]
    if anchor["given"]:
        anchor["gaussian"] = anchor["given"] = restated(anchor["given"])
    return {"ibis": state}
