"""What the results in a folder were computed from, so that a run never discards them unasked."""

from __future__ import annotations

from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import msgspec

from replay.cluster.folder import MANIFEST, OWN_NAMES, WORK, Folder, digest
from replay.cluster.staging import Source
from replay.reading.options import ReadOptions
from replay.running.cautions import name_or_count
from streamfilter.config.settings import Settings
from streamfilter.errors import InputError

FORMAT_VERSION = 1
_HARMLESS = ("service", "plugins", "preset", "max_expansion", "merge")  # which change no number themselves


class Manifest(msgspec.Struct):
    command: str
    terms: dict[str, str]  # a digest of each thing, other than the sources, that the numbers depend on
    sources: dict[str, str] = {}  # the name of each that has been read, by its identity
    late_columns: list[str] = []  # those that the settings did not foretell
    format: int = FORMAT_VERSION

    def save(self, folder: Folder) -> None:
        with folder.writing(MANIFEST) as path:
            path.write_bytes(msgspec.json.format(msgspec.json.encode(self)) + b"\n")


def terms_of(settings: Settings, reading: ReadOptions, others: dict[str, Any]) -> dict[str, str]:
    """Return a digest of each setting and flag, by the name that the user knows."""
    flags = asdict(reading) | {"quotes": bool(reading.quotes)}
    flags["from"], flags["to"] = flags.pop("start"), flags.pop("end")
    terms = {
        "the version of streamfilter": version("streamfilter"),
        **{f"the setting {key}": getattr(settings, key) for key in settings.__struct_fields__},
        **{f"--{key.replace('_', '-')}": value for key, value in flags.items()},
        # Two kinds of model may have the same fields.
        "the kinds of model": [
            model.kind for own in (settings, *settings.symbols.values()) for model in own.models.values()
        ],
        **others,
    }
    harmless = {name for key in _HARMLESS for name in (f"the setting {key}", f"--{key.replace('_', '-')}")}
    return {name: digest(value) for name, value in terms.items() if name not in harmless}


def check_is_ours(folder: Folder) -> None:
    """Refuse a folder in which a run would remove files that no run wrote."""
    if (found := folder.names().intersection(OWN_NAMES) - {WORK}) and not folder.has(MANIFEST):
        raise InputError(
            f"{folder.root} already has {min(found)}, which no run on a cluster wrote; choose another --out"
        )


def carry_on(folder: Folder, wanted: Manifest, sources: list[Source], *, overwrite: bool) -> Manifest:
    """Return the manifest to go on with, or refuse to drop results that the folder holds."""
    if not folder.has(MANIFEST):
        return wanted
    try:
        stored = msgspec.json.decode(folder.read(MANIFEST), type=Manifest)
    except msgspec.DecodeError:
        stored = None
    if stored is None or (stored.format, stored.command) != (wanted.format, wanted.command):
        raise InputError(f"{folder.root} was written by another command or release; choose another --out")
    changed = [name for name, value in wanted.terms.items() if stored.terms.get(name) != value]
    present = {source.identity for source in sources}
    missing = [name for identity, name in stored.sources.items() if identity not in present]
    if changed and stored.sources and not overwrite:
        raise InputError(
            f"the settings have changed since {folder.root} was written ({', '.join(changed)}); "
            "choose another --out, or pass --overwrite to compute everything again"
        )
    if missing and not overwrite:
        raise InputError(
            f"{folder.root} holds results from {name_or_count(missing, 'files')}, no longer among the "
            "sources; name the earlier files too, or pass --overwrite to drop their trades"
        )
    wanted.late_columns = [] if changed else stored.late_columns
    return wanted
