"""What each vendor's fields and codes mean, as plain data, for files and topics alike."""

from streamfilter.feeds.feed import Feed, Kind
from streamfilter.feeds.vendors import FEEDS

__all__ = ["FEEDS", "Feed", "Kind"]
