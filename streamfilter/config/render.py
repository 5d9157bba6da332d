"""Write settings as commented TOML that loads back to the same settings."""

from __future__ import annotations

from typing import Any

import msgspec
import tomlkit
from msgspec import Struct, inspect
from tomlkit.items import Table

from streamfilter.config.settings import Settings


def render_settings(settings: Settings) -> str:
    """Return the effective settings, each with its description."""
    document = tomlkit.document()
    _fill(document, settings)
    return tomlkit.dumps(document)


def _description(expected: inspect.Type) -> str:
    schema = expected.extra_json_schema if isinstance(expected, inspect.Metadata) else None
    return str((schema or {}).get("description", ""))


def _is_table(value: Any) -> bool:
    return isinstance(value, Struct | dict) and value != {}


def _fill(table: Table | tomlkit.TOMLDocument, section: Struct) -> None:
    info = inspect.type_info(type(section))
    assert isinstance(info, inspect.StructType)
    # TOML gives a plain key to the last table opened, so the tables come last.
    for field in sorted(info.fields, key=lambda each: _is_table(getattr(section, each.name))):
        value, description = getattr(section, field.name), _description(field.type)
        if _is_table(value):
            table.add(field.encode_name, _as_table(value))
        elif value is None or value == {}:
            if description:
                table.add(tomlkit.comment(f"{field.encode_name} is not set: {description}"))
        else:
            item = tomlkit.item(msgspec.to_builtins(value))
            table.add(field.encode_name, item.comment(description) if description else item)


def _as_table(value: Struct | dict[str, Any]) -> Table:
    table = tomlkit.table()
    if isinstance(value, Struct):
        _fill(table, value)
        return table
    for key, each in value.items():
        table.add(key, _as_table(each) if _is_table(each) else msgspec.to_builtins(each))
    return table
