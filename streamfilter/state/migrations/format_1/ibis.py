"""The state of IBIS, wherever a model holds one."""

import numpy as np

from streamfilter.state.layout import State


def upgrade_within(saved: State) -> State:
    """Return a model's state with each sampler in format 2."""
    if "cloud" in saved:
        return _ibis(saved)
    return {name: upgrade_within(each) if isinstance(each, dict) else each for name, each in saved.items()}


def _ibis(saved: State) -> State:
    _, stored, _, key, collapses = saved["counters"].tolist()
    cloud, shadow = dict(saved["cloud"]), dict(saved["shadow"])
    drift, ess, _ = cloud.pop("sums").tolist()
    product = {name: shadow.pop(name) for name in ("mantissas", "exponents")}
    return {
        **{name: saved[name] for name in ("generator", "singular_clouds")},
        "cloud": cloud | {"sums": {"drift": drift, "ess": ess}, "distinct": float(len(cloud["points"]))},
        "counters": {"key": key, "collapses": collapses},
        "fit": _gaussian(saved["fit"]),
        "window": {
            "rows": saved["history"][:stored],
            "taken_early": 0,
            **{name: saved[name] for name in ("skip", "dropped", "trades")},
        },
        "anchor": _anchor(saved),
        "updated": False,
        "anchor_variance": 0.0,
        "evidence_variance": 0.0,
        "move": {
            "step": "RESTING" if not saved["steps"] else "WALK" if saved["walking"] else "INDEPENDENT",
            "completed": saved["moves"],
            **{name: saved[name] for name in ("steps", "settled", "unmoved", "acceptance", "retry_at")},
        },
        "proposals": shadow | {"product": product},
    }


def _anchor(saved: State) -> State:
    """The rows behind an anchor of format 1 are gone, so it becomes a given prior, which fades like them."""
    given, mean = saved["anchor"] and _gaussian(saved["anchor"]), (saved["anchor"] or saved["fit"])[0]
    side, replicates = len(mean) + 1, 4
    return {
        "archive": {
            "packed": np.zeros(0, dtype=np.uint8),
            "parcel_ends": np.zeros(0, dtype=np.int64),
            "lengths": np.zeros(0, dtype=np.int64),
            "weights": np.zeros((1 + replicates, 0)),
            "remainders": np.zeros((1 + replicates, side, side)),
            "thinned": False,
        },
        "gaussian": given,
        "given": given,
        "given_share": float(given is not None),
        "log_mass": 0.0,
        "past": np.zeros((side, side)),
        "centre": mean,
        "reach": 3.0,
        "errors": {"distance": 3.0}
        | dict.fromkeys(("shift", "cubic", "skew", "variance", "drift", "lost"), 0.0),
        "replicates": np.zeros(replicates),
        "settled_replicates": np.zeros(replicates),
    }


def _gaussian(pair: list[object]) -> State:
    mean, root = pair
    return {"mean": mean, "root": root}
