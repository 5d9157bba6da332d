"""A short workout of every kernel. As a program, it prints the kernels that it missed."""

import itertools
import json
import pkgutil
from importlib import import_module

import numpy as np
from numba.extending import is_jitted

import streamfilter
from streamfilter import Engine, load_settings, simulate
from streamfilter.calibration import FitOptions, fit
from streamfilter.service.publishing import warm_up_publishing
from streamfilter.tape import series
from tests.support import overruns
from tests.support.every_model import MODELS, WITHOUT_SIMULATOR
from tests.support.streams import columns, full_feed, part, random_walk

FM_FORMS = {
    "clustered": {"kind": "fm", "process": "gbm", "clustering": [5, 10], "trade_clock": False},
    "switching": {
        "kind": "fm",
        "intensity": "volatility",
        "volatility_states": 2,
        "trade_clock": False,
        "fixed": {"mu": 0},
    },
}
FITS = [
    *itertools.product(["aop", "osvt"], ["gibbs", "gm-mgmc", "gm-stretch"]),
    *itertools.product(["latent"], ["gis-c", "gis-nc"]),
    *itertools.product(["glarma"], ["marginal", "mle", "am", "ibis"]),
    ("fm", "lattice"),
]


def small_settings(**overrides):
    """Return every model, with a window that brings an anchor every 128 observations."""
    common = {"plugins": ["examples.frequencies"], "memory": 500, "parameters_every": 50} | overrides
    models = MODELS | FM_FORMS
    built = load_settings(**common, models=models).models
    small = {"particles": 64, "window": 128}
    models = {
        name: each | small if hasattr(built[name], "particles") else each for name, each in models.items()
    }
    brief = {"history": 40}
    models |= {name: models[name] | brief for name, each in built.items() if each.kind == "fm"}
    return load_settings(**common, models=models)


def stream(settings, ticks):
    """Run the ticks in uneven batches, with a restore after each."""
    engine = Engine(settings)
    for start, stop in itertools.pairwise([0, 1, 2, 70, 330, None]):
        result = engine.process(part(ticks, start, stop))
        assert result.faults == []
        result.json_lines()
        snapshot, engine = engine.snapshot("X"), Engine(settings)
        assert engine.restore(snapshot).started_afresh == []
    return engine.summary()["symbols"]["X"]


def run_streams():
    two_sessions = full_feed(600) | {"id": np.arange(600) % 590, "condition": np.resize(["@", "F", "@"], 600)}
    assert stream(small_settings(), two_sessions)["trades"] > 550

    finer = np.append(random_walk(200, tick_size=0.05), random_walk(300, seed=1))
    finer[[100, 400]] = 150.0, 100.0037  # a spike, and a print between ticks
    assert stream(small_settings(), columns(finer))["tick_size"] == 0.01
    stated = columns(random_walk(400, tick_size=0.05), tick_size=np.repeat([0.01, 0.05], 200))
    assert stream(small_settings(bins=[1]), stated)["tick_size"] == 0.05


def run_degenerate_prices():
    leaps = np.append(np.full(340, 50.0), [90.0, 90.0, 0.01, 1e6, 1e6, 0.01, 9e11])
    degenerate = columns(leaps, size=np.resize([1e-300, 1, 1e300], len(leaps)))
    assert stream(small_settings(tick_size=0.01, spike_filter=False), degenerate)["trades"] == len(leaps)


def run_simulators():
    settings = small_settings(tick_size=0.01)
    for name in settings.models:
        if name not in WITHOUT_SIMULATOR:
            simulate(settings, name, 50)


def run_samplers():
    settings, ticks = small_settings(tick_size=0.01, bins=[1, 2]), full_feed(150)
    for name, method in FITS:
        options = FitOptions(method=method, chains=2, iterations=50, warmup=5, thin=1, jobs=1)
        assert list(fit(settings, name, ticks, options).symbols) == ["X"]


def unused_kernels():
    """Return the kernels that only Python calls, and that it has not called."""
    modules = [each.name for each in pkgutil.walk_packages(streamfilter.__path__, "streamfilter.")]
    compiled = [
        each for module in modules for each in vars(import_module(module)).values() if is_jitted(each)
    ]
    # A kernel that another calls is loaded from the cache as part of its caller.
    callers = [each.py_func for each in compiled] + [entry.formula for entry in series._ENTRIES.values()]
    called = {name for each in callers for name in each.__code__.co_names}
    unused = [each for each in compiled if each.targetoptions.get("nogil") and not each.signatures]
    return sorted({f"{each.__module__}.{each.__name__}" for each in unused if each.__name__ not in called})


if __name__ == "__main__":
    run_streams()
    run_degenerate_prices()
    run_simulators()
    run_samplers()
    warm_up_publishing()
    print(json.dumps({"overruns_caught": overruns.caught(), "unused_kernels": unused_kernels()}))
