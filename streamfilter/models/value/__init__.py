"""The fair value and its volatility. It is from none of the papers; docs/value.md describes it."""

from streamfilter.models.value.settings import ValueSettings

__all__ = ["ValueSettings"]
