"""Müller and Czado's ordered probit models of the size of a price change."""

from streamfilter.models.probit.model import ProbitSettings

__all__ = ["ProbitSettings"]
