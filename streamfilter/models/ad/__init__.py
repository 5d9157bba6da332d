"""The activity-direction family of Lamprinakou's thesis."""

from streamfilter.models.ad.binomial import BinomialSettings
from streamfilter.models.ad.model import AdSettings

__all__ = ["AdSettings", "BinomialSettings"]
