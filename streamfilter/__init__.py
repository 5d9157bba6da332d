"""Trade-by-trade Bayesian filtering of market microstructure models.

The public API is the names in `__all__`: here, and in `streamfilter.models`, `streamfilter.calibration`,
`replay.reading` and `replay.cluster`. The rest may change.

>>> import streamfilter as sf
>>> engine = sf.Engine(sf.load_settings(tick_size=0.01, models={"op": {}}))
>>> result = engine.process(
...     [
...         sf.Tick("IBM", "2024-01-02T14:30:00Z", 100.00),
...         sf.Tick("IBM", "2024-01-02T14:30:01Z", 100.02),
...         sf.Tick("IBM", "2024-01-02T14:30:02Z", -1.0),
...     ]
... )
>>> [estimate.outcome for estimate in result.estimates()]
[None, 2]
>>> [reject.reason for reject in result.rejects]
['bad_price']
>>> later = sf.Engine(engine.settings)
>>> later.restore(engine.snapshot("IBM")).trades
2
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamfilter.config.loading import load_settings
    from streamfilter.config.settings import Settings
    from streamfilter.engine.engine import Engine
    from streamfilter.engine.results import Result
    from streamfilter.engine.simulation import simulate
    from streamfilter.errors import StreamfilterError
    from streamfilter.messages import Estimate, Posterior, Tick

__all__ = [
    "Engine",
    "Estimate",
    "Posterior",
    "Result",
    "Settings",
    "StreamfilterError",
    "Tick",
    "load_settings",
    "simulate",
]

# Imported at first use, so that `--help` and the file readers do not wait for Numba.
_MODULES = {
    "Engine": "engine.engine",
    "Estimate": "messages",
    "Posterior": "messages",
    "Result": "engine.results",
    "Settings": "config.settings",
    "StreamfilterError": "errors",
    "Tick": "messages",
    "load_settings": "config.loading",
    "simulate": "engine.simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'streamfilter' has no attribute {name!r}")
    return getattr(import_module(f"streamfilter.{_MODULES[name]}"), name)
