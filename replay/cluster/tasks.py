"""What Dask runs on a worker. It imports little, because the scheduler and unsuitable workers load it too."""

from __future__ import annotations

import hashlib
import pickle
import signal
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import replay
import streamfilter
from replay.storage import without_secrets
from streamfilter.errors import StreamfilterError


class Failure(NamedTuple):
    """What a task returns in place of raising, so that Dask logs neither its arguments nor its error."""

    cause: str
    ends_run: bool = False


def _release() -> str:
    """Return the version, with a digest of the source, since two checkouts can have one version."""
    content = hashlib.blake2b(digest_size=4)
    for package in (streamfilter, replay):
        for path in sorted(Path(package.__path__[0]).rglob("*.py")):
            content.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{version('streamfilter')}+{content.hexdigest()}"


RELEASE = _release()


def release() -> str:
    return RELEASE


def dask_setup(_: object) -> None:
    """Dask calls this as a worker of our local cluster starts. The client decides what Ctrl-C means."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def mismatch(worker: str, theirs: str, ours: str) -> str:
    return f"{worker} has {theirs} and this client has streamfilter {ours}; install the same on all of them"


def perform(wanted_release: str, call: bytes) -> Any:
    """Make a pickled call, unless this worker, which may have joined late, has another release."""
    if wanted_release != RELEASE:
        return Failure(mismatch("a worker", f"streamfilter {RELEASE}", wanted_release), ends_run=True)
    from replay.cluster.folder import RunError

    try:
        return pickle.loads(call)()
    except StreamfilterError as error:
        return Failure(without_secrets(str(error)), ends_run=isinstance(error, RunError))
    except Exception as error:
        return Failure(without_secrets(f"{type(error).__name__}: {error}"))
