"""The earlier release that benchmarks compare with."""

from __future__ import annotations

import subprocess
from pathlib import Path

RELEASE = "4baf424"


def unpack_release(parent: Path) -> Path:
    """Return a folder in `parent` that holds the release's code, taken from this repository's history."""
    folder = parent.resolve() / RELEASE
    if not (folder / "streamfilter").exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "streamfilter", "replay"])
        folder.mkdir(parents=True, exist_ok=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def running(code: Path | None) -> dict[str, str]:
    """Return the variables under which Python runs the code in a folder, or else this checkout's."""
    if code is None:
        return {"PYTHONPATH": str(Path(__file__).parents[1])}
    return {"PYTHONPATH": str(code), "PYTHONSAFEPATH": "1", "NUMBA_CACHE_DIR": ""}
