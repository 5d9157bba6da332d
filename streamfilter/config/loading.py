"""Gather the settings: overrides first, then `STREAMFILTER_*` variables, file, preset and defaults."""

from __future__ import annotations

import codecs
import json
import os
import re
import tomllib
from collections.abc import Mapping
from importlib import import_module, resources
from pathlib import Path
from typing import Any

from msgspec import structs

from streamfilter.config.checking import convert, refusal
from streamfilter.config.service import ServiceSettings
from streamfilter.config.settings import MAX_MODELS, Settings, SymbolSettings
from streamfilter.errors import SettingsError, nearest
from streamfilter.models.base import ANY_SYMBOL, Context, ModelSettings
from streamfilter.models.registry import settings_type

ENVIRONMENT_PREFIX = "STREAMFILTER_"
_PRESETS = resources.files("streamfilter.config") / "presets"
_MODEL_NAME = re.compile(r"[A-Za-z][\w-]{0,39}", re.ASCII)
_TABLES = ("models", "symbols", "service")
_LISTS = ("bins", "horizons", "plugins", "fields")

Table = dict[str, Any]


def load_settings(path: str | os.PathLike[str] | None = None, /, **overrides: Any) -> Settings:
    """Return the settings of a TOML file, or of `STREAMFILTER_CONFIG`, or the defaults.

    Keyword arguments are keys of the file, with dicts for its tables. They outrank the file and the
    environment, and None leaves a key as it is. An unknown key or a bad value raises a `StreamfilterError`.

    >>> settings = load_settings(memory=1000, models={"walk": {"kind": "fm"}})
    >>> settings.memory, list(settings.models)
    (1000.0, ['walk'])
    >>> list(load_settings(preset="fast").models)
    ['fm', 'ads']
    """
    path = path or os.environ.get(f"{ENVIRONMENT_PREFIX}CONFIG")
    table = _read_toml(Path(path)) if path else {}
    above = _overlay(_from_environment(), overrides)
    outranked = above.keys() - set(_TABLES)  # in the file's symbol tables too
    own = _tables(table, "symbols", "").items()
    table["symbols"] = {
        symbol: {key: each[key] for key in each if key not in outranked} for symbol, each in own
    }
    table = _overlay(table, above)
    table = _overlay(preset_table(table.get("preset", "default")), table)
    return _parse(table, Path(path).parent if path else Path())


def presets() -> list[str]:
    """Return the names of the presets."""
    return sorted(
        each.name.removesuffix(".toml") for each in _PRESETS.iterdir() if each.name.endswith(".toml")
    )


def preset_table(name: Any) -> Table:
    """Return a preset as it is written."""
    if name not in presets():
        raise refusal("preset", f"there is no preset {name!r}; {nearest(str(name), presets())}")
    return tomllib.loads((_PRESETS / f"{name}.toml").read_text(encoding="utf-8"))


def _read_text(path: Path) -> str:
    try:
        content = path.read_bytes()
        # Windows editors write byte-order marks and UTF-16.
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return content.decode("utf-16" if wide else "utf-8-sig")
    except OSError as error:
        raise refusal(str(path), error.strerror) from None
    except UnicodeError:
        raise refusal(str(path), "not UTF-8 text; save it as UTF-8") from None


def _read_toml(path: Path) -> Table:
    try:
        return tomllib.loads(re.sub("\r\n?", "\n", _read_text(path)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise refusal(str(path), f"not valid TOML: {error}") from None


def _from_environment() -> Table:
    def present(names: tuple[str, ...]) -> Table:
        found = {
            name: os.environ.get(ENVIRONMENT_PREFIX + name.upper()) for name in names if name not in _TABLES
        }
        return {
            name: re.findall(r"""[^][\s,"']+""", text) if name in _LISTS and text != "auto" else text
            for name, text in found.items()
            if text
        }

    return {**present(Settings.__struct_fields__), "service": present(ServiceSettings.__struct_fields__)}


def _overlay(below: Mapping[str, Any], above: Mapping[str, Any]) -> Table:
    """Merge tables key by key, except that a set of models replaces the one beneath it."""
    merged = dict(below)
    for key, value in above.items():
        if isinstance(value, Mapping) and key != "models":
            beneath = merged.get(key, {})
            merged[key] = _overlay(beneath, value) if isinstance(beneath, Mapping) else beneath
        elif value is not None:
            merged[key] = value
    return merged


def _tables(table: Table, key: str, place: str) -> dict[str, Table]:
    value = table.get(key, {})
    if not isinstance(value, Mapping) or not all(isinstance(each, Mapping) for each in value.values()):
        raise refusal(f"{place}.{key}", f"expected tables such as [{key}.NAME]")
    return {name: dict(each) for name, each in value.items()}


def _parse(table: Table, folder: Path) -> Settings:
    settings = convert({**table, "models": {}, "symbols": {}}, Settings, "")
    for module in settings.plugins:
        try:
            import_module(module)
        except (ImportError, ValueError, TypeError) as error:
            raise refusal("plugins", f"cannot import {module!r} ({error}); is it on PYTHONPATH?") from None
    models = _parse_models(table, "", folder)
    _check_models(models, settings, "")
    common = {name: table[name] for name in SymbolSettings.__struct_fields__ if name in table}
    symbols = {}
    for symbol, own in _tables(table, "symbols", "").items():
        place = f"symbols.{symbol}"
        parsed = convert({**common, **own, "models": {}}, SymbolSettings, place)
        own_models = _parse_models(own, place, folder) if "models" in own else models
        if own.keys() & {"models", "bins", "max_state_mb"}:
            _check_models(own_models, parsed, place)
        symbols[symbol] = structs.replace(parsed, models=own_models)
    return structs.replace(settings, models=models, symbols=symbols)


def _parse_models(table: Table, place: str, folder: Path) -> dict[str, ModelSettings]:
    tables = _tables(table, "models", place)
    if not 1 <= len(tables) <= MAX_MODELS:
        raise refusal(f"{place}.models", f"there must be between 1 and {MAX_MODELS} models")
    return {name: _parse_model(name, each, f"{place}.models.{name}", folder) for name, each in tables.items()}


def _parse_model(name: str, table: Table, place: str, folder: Path) -> ModelSettings:
    if not _MODEL_NAME.fullmatch(name):
        raise refusal(place, "a model's name is a letter, then up to 39 letters, digits, - or _")
    kind = str(table.setdefault("kind", name))
    try:
        target = settings_type(kind)
    except ValueError as error:
        raise refusal(f"{place}.kind", error) from None
    if isinstance(table.get("prior"), str | os.PathLike):
        table["prior"] = _read_fit(folder / table["prior"], kind, f"{place}.prior")
    return convert(table, target, place)


def _read_fit(path: Path, kind: str, place: str) -> Any:
    try:
        fit = json.loads(_read_text(path))
        fitted_kind, prior = fit["kind"], fit["prior"]
    except SettingsError as error:
        raise refusal(place, error) from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise refusal(place, f"{path} is not a result of `replay fit`") from None
    if fitted_kind != kind:
        raise refusal(place, f"{path} is a fit of kind {fitted_kind!r}, not {kind!r}")
    if not prior:
        raise refusal(place, f"{path} offers no prior; see its warnings")
    return prior


def _check_models(models: dict[str, ModelSettings], settings: SymbolSettings, place: str) -> None:
    """Refuse what is too large before building it, then build each model once to hear its objections."""
    sizes = {name: model.state_bytes(settings.edges) / 2**20 for name, model in models.items()}
    if sum(sizes.values()) > settings.max_state_mb:
        largest = max(sizes, key=sizes.__getitem__)
        raise refusal(
            f"{place}.models.{largest}",
            f"its state would take {sizes[largest]:,.0f} MB a symbol, and all models' "
            f"{sum(sizes.values()):,.0f} MB; max_state_mb is {settings.max_state_mb:g}",
        )
    for name, model in models.items():
        # The fits of one file all have the same parameters, so any one of them will show a mismatch.
        trial = structs.replace(model, prior=dict(zip([ANY_SYMBOL], model.prior.values(), strict=False)))
        try:
            trial.build(Context(name, "", settings.seed, settings.edges, settings.memory))
        except ValueError as error:
            raise refusal(f"{place}.models.{name}", error) from None
