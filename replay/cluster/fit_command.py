"""What `replay fit --cluster` adds to a fit on a cluster: the choice of its folder, and the usual outputs."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from replay.cluster import fitting
from replay.cluster.errors import IncompleteError
from replay.cluster.folder import FIT, WORK, Folder
from replay.cluster.session import ClusterRequest
from replay.fitting import driver
from replay.flags import STANDARD_OUTPUT, ClusterFlags
from streamfilter.calibration import Fit


def fit_command(request: driver.FitRequest, where: ClusterFlags) -> None:
    """Fit into the folder of `--out`. If that is a file, a folder beside it lasts until the fit is whole."""
    outputs, out, failures = request.outputs, request.outputs.out, dict[str, str]()
    if out and out != STANDARD_OUTPUT and out.suffix.lower() != ".json":
        folder, is_scratch = out, False
        request = request._replace(outputs=replace(outputs, out=out / FIT))
    else:
        beside = out if out and out != STANDARD_OUTPUT else Path(FIT)
        folder, is_scratch = beside.with_name(f"{beside.name}.work"), True

    def compute(request: driver.FitRequest) -> Fit:
        own = ClusterRequest(
            *(request.files, request.reading, request.settings, folder, where.cluster or ""),
            jobs=request.options.jobs,
            overwrite=where.overwrite or is_scratch,
            quiet=request.quiet,
            spare=outputs.check,
        )
        wanted = {
            "volatility": outputs.volatility or outputs.report,
            "draws": outputs.draws or outputs.report,
        }
        result, failed = fitting.run(
            own, request.model, request.options, **{name: bool(each) for name, each in wanted.items()}
        )
        failures.update(failed)
        return result

    driver.run(request, compute)
    if failures:
        raise IncompleteError(failures)
    if is_scratch:
        Folder(folder).remove([FIT])
        Folder(folder).remove_folder(WORK)
        if isinstance(folder, Path) and not any(folder.iterdir()):
            folder.rmdir()
