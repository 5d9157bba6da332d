"""The flags of `replay FILE...`. Numba and Polars are imported only once they have been accepted."""

from __future__ import annotations

from typing import Annotated

from cyclopts import Parameter

from replay.flags import PATH_OR_URL, ClusterFlags, Configuration, Outputs
from replay.reading import ReadOptions
from replay.storage import Location
from streamfilter.errors import InputError
from streamfilter.interpreter import making_no_garbage


def replay(
    files: Annotated[list[str], Parameter(allow_leading_hyphen=True, negative=())],
    /,
    *,
    configuration: Configuration = Configuration(),  # noqa: B008
    outputs: Outputs = Outputs(),  # noqa: B008
    reading: ReadOptions = ReadOptions(),  # noqa: B008
    load_state: Annotated[Location | None, PATH_OR_URL, Parameter(group="Models")] = None,
    frozen: Annotated[bool, Parameter(group="Models", negative=())] = False,
    where: ClusterFlags = ClusterFlags(),  # noqa: B008
    jobs: int | None = None,
    quiet: Annotated[bool, Parameter(negative=())] = False,
) -> None:
    """Run historical trades through the engine of the live service.

    Parameters
    ----------
    files
        Files, folders or globs of trades, here or at URLs such as s3://; - is standard input.
    load_state
        Carry on from a file that --save-state wrote.
    frozen
        Score these trades with the parameters held where --load-state or a fitted prior has them.
    jobs
        Spread the symbols over this many processes, at most one a core. The results are the same.
    quiet
        Show neither the progress nor the closing table.
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs must be at least 1, not {jobs}")
    outputs.check_formats(on_cluster=bool(where.cluster))
    outputs.spare([configuration.config])
    outputs.spare([load_state], except_flag="--save-state")
    with making_no_garbage():
        from replay.running.driver import ReplayRequest, run

        settings = configuration.load(reading.tick_size, frozen)
    models = (model for own in (settings, *settings.symbols.values()) for model in own.models.values())
    if settings.frozen and not load_state and not any(model.prior for model in models):
        raise InputError("there is nothing to freeze; give --load-state, or a model with a fitted `prior`")
    if where.cluster and outputs.out:
        from replay.cluster.commands import replay_command
        from replay.cluster.session import ClusterRequest

        request = ClusterRequest(
            files, reading, settings, outputs.out, where.cluster, jobs, where.overwrite, quiet
        )
        return replay_command(request, outputs, load_state)
    return run(ReplayRequest(files, reading, settings, outputs, load_state, jobs or 1, quiet))
