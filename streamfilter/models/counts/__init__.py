"""A forecaster from count tables. It is from none of the papers: it is there to make the blend better."""

from streamfilter.models.counts.model import CountsSettings

__all__ = ["CountsSettings"]
