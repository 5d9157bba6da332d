"""The models. The names in `__all__` are public: they are what a model of your own needs."""

from streamfilter.models.base import Context, Health, Model, ModelSettings, Submodel, Update
from streamfilter.models.registry import register_model
from streamfilter.state.layout import Array, Layout, RandomStream, Scalar
from streamfilter.state.stateful import Part
from streamfilter.tape.synthetic import Market
from streamfilter.tape.trades import Trades

__all__ = [
    "Array",
    "Context",
    "Health",
    "Layout",
    "Market",
    "Model",
    "ModelSettings",
    "Part",
    "RandomStream",
    "Scalar",
    "Submodel",
    "Trades",
    "Update",
    "register_model",
]
