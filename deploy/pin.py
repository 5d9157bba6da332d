"""Pin the image's packages to those installed here: python -m deploy.pin > deploy/constraints.txt"""

from __future__ import annotations

import tomllib
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name


def image_packages() -> list[str]:
    """Return what the worker and `replay` need, directly or not."""
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    seen: set[tuple[str, str]] = set()

    def follow(lines: Iterable[str], extra: str) -> None:
        for needed in map(Requirement, lines):
            if not needed.marker or needed.marker.evaluate({"extra": extra}):
                for each in {(canonicalize_name(needed.name), own) for own in ("", *needed.extras)} - seen:
                    seen.add(each)
                    follow(metadata.requires(each[0]) or (), each[1])

    follow([*project["dependencies"], *project["optional-dependencies"]["replay"]], "")
    return sorted({name for name, _ in seen})


if __name__ == "__main__":
    print("# Every package of the image. `python -m deploy.pin` writes this.")
    print(*(f"{name}=={metadata.version(name)}" for name in image_packages()), sep="\n")
