"""The flags of `replay fit`. The numerical libraries are imported only once they have been accepted."""

from __future__ import annotations

from typing import Annotated

from cyclopts import Parameter

from replay.fitting.outputs import FitOutputs
from replay.flags import ClusterFlags, Configuration
from replay.reading import ReadOptions
from streamfilter.calibration.options import FitOptions


def fit(
    files: Annotated[list[str], Parameter(negative=())],
    /,
    *,
    model: Annotated[str, Parameter(group="Models")],
    configuration: Configuration = Configuration(),  # noqa: B008
    options: Annotated[FitOptions, Parameter(name="*", group="Sampling")] = FitOptions(),  # noqa: B008
    outputs: FitOutputs = FitOutputs(),  # noqa: B008
    reading: ReadOptions = ReadOptions(),  # noqa: B008
    where: ClusterFlags = ClusterFlags(),  # noqa: B008
    quiet: Annotated[bool, Parameter(negative=())] = False,
) -> None:
    """Calibrate one configured model in batch.

    Parameters
    ----------
    files
        Files, folders or globs of trades, here or at URLs such as s3://; - is standard input.
    model
        The name of the model in the settings, such as aop.
    quiet
        Show neither the progress nor the table. Warnings are always shown.
    """
    outputs.check([configuration.config])
    from replay.fitting.driver import FitRequest, run

    request = FitRequest(
        files, reading, configuration.load(reading.tick_size), model, options, outputs, quiet
    )
    if not where.cluster:
        return run(request)
    from replay.cluster.fit_command import fit_command

    return fit_command(request, where)
