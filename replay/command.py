"""The flags of `replay FILE...`. Numba and Polars are imported only once they have been accepted."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from replay.flags import Configuration, Outputs
from replay.reading import ReadOptions
from streamfilter.errors import InputError


def replay(
    files: Annotated[list[str], Parameter(allow_leading_hyphen=True, negative=())],
    /,
    *,
    configuration: Configuration = Configuration(),  # noqa: B008
    outputs: Outputs = Outputs(),  # noqa: B008
    reading: ReadOptions = ReadOptions(),  # noqa: B008
    load_state: Annotated[Path | None, Parameter(group="Models")] = None,
    frozen: Annotated[bool, Parameter(group="Models", negative=())] = False,
    jobs: int = 1,
    quiet: Annotated[bool, Parameter(negative=())] = False,
) -> None:
    """Run historical trades through the engine of the live service.

    Parameters
    ----------
    files
        Files, folders or globs of trades; - is standard input.
    load_state
        Carry on from a file that --save-state wrote.
    frozen
        Score these trades with the parameters held where --load-state or a fitted prior has them.
    jobs
        Spread the symbols over this many processes, at most one a core. The results are the same.
    quiet
        Show neither the progress nor the closing table.
    """
    if jobs < 1:
        raise InputError(f"--jobs must be at least 1, not {jobs}")
    outputs.spare([configuration.config])
    outputs.spare([load_state], except_flag="--save-state")
    from replay.running.driver import ReplayRequest, run

    settings = configuration.load(reading.tick_size, frozen)
    models = (model for own in (settings, *settings.symbols.values()) for model in own.models.values())
    if settings.frozen and not load_state and not any(model.prior for model in models):
        raise InputError("there is nothing to freeze; give --load-state, or a model with a fitted `prior`")
    run(ReplayRequest(files, reading, settings, outputs, load_state, jobs, quiet))
