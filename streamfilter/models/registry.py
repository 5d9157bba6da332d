"""The kinds of model that a configuration can name."""

from importlib import import_module

from streamfilter.errors import SettingsError, nearest
from streamfilter.models.base import ModelSettings

# By name, so that a worker imports only the models that it runs.
_KINDS: dict[str, str | type[ModelSettings]] = {
    "fm": "streamfilter.models.fm:FmSettings",
    "value": "streamfilter.models.value:ValueSettings",
    "ad": "streamfilter.models.ad:AdSettings",
    "binomial": "streamfilter.models.ad:BinomialSettings",
    "aop": "streamfilter.models.probit:ProbitSettings",
    "op": "streamfilter.models.probit:ProbitSettings",
    "counts": "streamfilter.models.counts:CountsSettings",
    "osv": "streamfilter.models.osv:OsvSettings",
    "osvt": "streamfilter.models.osv:OsvSettings",
}


def register_model(kind: str, settings: type[ModelSettings]) -> None:
    """Let configurations say `kind = ...` for a model of your own."""
    if isinstance(_KINDS.get(kind), str):
        raise SettingsError(f"the kind {kind!r} is built in; choose another name")
    _KINDS[kind] = settings


def kinds() -> list[str]:
    """Return every registered kind."""
    return list(_KINDS)


def settings_type(kind: str) -> type[ModelSettings]:
    """Return the settings class of a kind, or raise ValueError."""
    if kind not in _KINDS:
        raise ValueError(f"there is no kind {kind!r}; {nearest(kind, _KINDS)}")
    entry = _KINDS[kind]
    if not isinstance(entry, str):
        return entry
    module, name = entry.split(":")
    found: type[ModelSettings] = getattr(import_module(module), name)
    return found
