"""Müller and Czado's ordinal-response stochastic volatility models."""

from streamfilter.models.osv.model import OsvSettings

__all__ = ["OsvSettings"]
