"""Replaying and fitting on a Dask cluster, into a folder that a later run carries on from.

Importing this package does not import Dask; running does.
"""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike, fspath
from typing import TYPE_CHECKING, Any

from replay.cluster.errors import IncompleteError
from replay.reading import ReadOptions
from replay.storage import locate

if TYPE_CHECKING:
    from distributed import Client

    from replay.cluster.session import ClusterRequest
    from streamfilter.calibration import Fit, FitOptions
    from streamfilter.config.settings import Settings

__all__ = ["IncompleteError", "fit", "replay"]


def replay(
    sources: str | PathLike[str] | Sequence[str | PathLike[str]],
    out: str | PathLike[str],
    cluster: Client | str = "local",
    *,
    settings: Settings | None = None,
    reading: ReadOptions | None = None,
    load_state: str | PathLike[str] | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> dict[str, Any]:
    """Do what `replay SOURCES --cluster ADDRESS --out FOLDER/` does, and return the summary.

    `cluster` is a `distributed.Client`, which is left open, or a scheduler's address, or "local".
    If a file or a symbol fails, the rest is written and `IncompleteError` is raised.
    """
    from replay.cluster import commands, replaying

    request = _request(sources, out, cluster, settings, reading)._replace(overwrite=overwrite, quiet=quiet)
    outcome = replaying.run(request, locate(load_state) if load_state else None)
    commands.check_whole(outcome)
    return outcome.summary


def fit(
    sources: str | PathLike[str] | Sequence[str | PathLike[str]],
    out: str | PathLike[str],
    cluster: Client | str = "local",
    *,
    model: str,
    settings: Settings | None = None,
    options: FitOptions | None = None,
    reading: ReadOptions | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Fit:
    """Fit each symbol on a worker, write `fit.json` in the folder `out`, and return the fit with its draws.

    The other arguments are as for `replay`.
    """
    from replay.cluster import fitting
    from streamfilter.calibration import FitOptions

    request = _request(sources, out, cluster, settings, reading)._replace(overwrite=overwrite, quiet=quiet)
    result, failures = fitting.run(request, model, options or FitOptions(), volatility=False, draws=True)
    if failures:
        raise IncompleteError(failures)
    return result


def _request(
    sources: str | PathLike[str] | Sequence[str | PathLike[str]],
    out: str | PathLike[str],
    cluster: Client | str,
    settings: Settings | None,
    reading: ReadOptions | None,
) -> ClusterRequest:
    from replay.cluster.session import ClusterRequest
    from streamfilter.config.loading import load_settings

    files = [fspath(each) for each in ([sources] if isinstance(sources, str | PathLike) else sources)]
    return ClusterRequest(files, reading or ReadOptions(), settings or load_settings(), locate(out), cluster)
