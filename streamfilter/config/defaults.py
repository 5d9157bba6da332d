"""Tell a setting that the user has changed from one whose default has changed.

The first starts a stored model afresh. The second must not, so the model runs on as it was saved.
`released/` has what each release gave a model by default, by its kind and in each preset.
"""

from __future__ import annotations

import json
from collections.abc import Collection, Iterator
from functools import cache
from importlib import resources
from typing import Any

import msgspec
from msgspec import structs

from streamfilter.config.loading import Table, preset_table, presets
from streamfilter.models.base import ModelSettings

Leaves = dict[tuple[str, ...], Any]  # a table's values by their paths


@cache
def default_table(kind: type[ModelSettings]) -> Table:
    """Return the defaults of a settings class as plain values."""
    table = {
        each.encode_name: each.default_factory() if each.default is msgspec.NODEFAULT else each.default
        for each in structs.fields(kind)
        if not each.required
    }
    plain: Table = msgspec.to_builtins(table)
    return plain


def settings_to_resume(
    name: str, saved: Table, saved_defaults: Table, configured: ModelSettings
) -> ModelSettings | None:
    """Return the settings under which a stored model runs on, or None if the user has changed them."""
    try:
        # Through the present type, so that a setting added since then takes its default.
        stored = msgspec.convert(saved, type(configured))
    except msgspec.ValidationError:
        return None
    if stored == configured:
        return configured
    was, now = _leaves(stored), _leaves(configured)
    changed = {path for path in was.keys() | now.keys() if was.get(path) != now.get(path)}
    present = _leaves(default_table(type(configured)))
    for former, latest in [(saved_defaults, {}), *_released_defaults(name, configured.kind)]:
        old, new = present | _leaves(former), present | _leaves(latest)
        changed -= {
            path for path in changed if (old.get(path), new.get(path)) == (was.get(path), now.get(path))
        }
    return None if changed else stored


def added_by_default(stored: Collection[str], configured: Collection[str]) -> set[str]:
    """Return the names of the models that a preset has gained since the release whose models are stored."""
    for release in _releases():
        for preset, former in release["presets"].items():
            # Every restore comes here, so a preset is parsed only if its models are those stored.
            was_used = set(stored) == set(former) and preset in presets()
            if was_used and set(configured) == set(preset_table(preset)["models"]):
                return set(configured) - set(former)
    return set()


def _released_defaults(name: str, kind: str) -> Iterator[tuple[Table, Table]]:
    """Yield what a release gave such a model, and what the same source of defaults gives now."""
    for release in _releases():
        yield release["kinds"].get(kind, {}), {}
        for preset in release["presets"].keys() & presets():
            former, latest = release["presets"][preset].get(name), preset_table(preset)["models"].get(name)
            if former and latest and former["kind"] == latest["kind"] == kind:
                yield former, latest


@cache
def _releases() -> list[Table]:
    folder = resources.files("streamfilter.config") / "released"
    return [json.loads(each.read_bytes()) for each in folder.iterdir() if each.name.endswith(".json")]


def _leaves(table: Table | ModelSettings) -> Leaves:
    def walk(value: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
        if isinstance(value, dict):
            for key, each in value.items():
                yield from walk(each, (*path, key))
        else:
            yield path, value

    # The round trip makes tuples and lists alike.
    return dict(walk(msgspec.msgpack.decode(msgspec.msgpack.encode(table)), ()))
