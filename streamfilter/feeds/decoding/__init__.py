"""From the bytes of a feed's messages to ticks. It knows nothing of where the messages come from."""

from streamfilter.feeds.decoding.decoder import Decoded, Decoder, Rejected
from streamfilter.feeds.decoding.registry import RegistryUnavailableError, SchemaRegistry

__all__ = ["Decoded", "Decoder", "RegistryUnavailableError", "Rejected", "SchemaRegistry"]
