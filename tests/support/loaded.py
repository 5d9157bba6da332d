"""Importing this loads what the soak's workers and commands need, so that their forks start at once."""

import gc
from importlib import import_module

from streamfilter import load_settings
from streamfilter.engine.warmup import warm_up
from tests.support.chaos import MODELS

for module in ("launch", "commands.editing", "commands.reading"):
    import_module(f"streamfilter.service.{module}")
warm_up(load_settings(**MODELS))
gc.freeze()
