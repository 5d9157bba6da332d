"""The state of IBIS, wherever a model holds one."""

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
        "cloud": cloud | {"sums": {"drift": drift, "ess": ess}},
        "counters": {"key": key, "collapses": collapses},
        "fit": _gaussian(saved["fit"]),
        "window": {
            "rows": saved["history"][:stored],
            "anchor": saved["anchor"] and _gaussian(saved["anchor"]),
            **{name: saved[name] for name in ("skip", "dropped", "trades")},
        },
        "move": {
            "step": "RESTING" if not saved["steps"] else "WALK" if saved["walking"] else "INDEPENDENT",
            "completed": saved["moves"],
            **{name: saved[name] for name in ("steps", "settled", "unmoved", "acceptance", "retry_at")},
        },
        "proposals": shadow | {"product": product},
    }


def _gaussian(pair: list[object]) -> State:
    mean, root = pair
    return {"mean": mean, "root": root}
