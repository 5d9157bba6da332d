"""The models. The names in `__all__` are public: they are what a model of your own needs."""

from streamfilter.models.base import Context, Health, Model, ModelSettings, Update
from streamfilter.models.registry import register_model
from streamfilter.tape.synthetic import Market
from streamfilter.tape.trades import Trades

__all__ = ["Context", "Health", "Market", "Model", "ModelSettings", "Trades", "Update", "register_model"]
