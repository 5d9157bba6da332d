"""Fill Numba's cache for every preset, so that a container starts without compiling."""

from streamfilter.config.loading import load_settings, presets
from streamfilter.engine.warmup import warm_up
from streamfilter.service.publishing import warm_up_publishing

for preset in presets():
    warm_up(load_settings(preset=preset))
warm_up_publishing()
