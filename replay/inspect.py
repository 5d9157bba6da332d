"""The `replay inspect` command, which shows how files will be read."""

from __future__ import annotations

from typing import Annotated

from cyclopts import Parameter

from replay.reading import ReadOptions


def inspect(
    files: Annotated[list[str], Parameter(allow_leading_hyphen=True, negative=())],
    /,
    *,
    reading: ReadOptions = ReadOptions(),  # noqa: B008
) -> None:
    """Show how files will be read, without running a model.

    Parameters
    ----------
    files
        Files, folders or globs of trades; - is standard input.
    """
    from replay.inspection import show_reading

    show_reading(files, reading)
