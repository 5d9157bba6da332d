"""One run at a time in a folder. Object stores have no locks, so a run keeps renewing a small file.

A run writes its own lease first, and looks at the others afterwards. Of two that start together, at
least one therefore sees the other. No clocks are compared: a lease is dead if it is not seen to change.
"""

from __future__ import annotations

import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import psutil
from msgspec import Struct, structs

from replay.cluster.folder import LEASES, Folder, RunError
from streamfilter.errors import InputError, StreamfilterError

RENEWAL_SECONDS = 2.0
_RENEWALS_AWAITED = 10


class Lease(Struct):
    host: str
    process: int
    started: float  # which tells the process from a later one of the same number
    renewals: int = 0


@contextmanager
def holding(folder: Folder, say: Callable[[str], None]) -> Iterator[Folder]:
    """Give the folder with a lease on it, or refuse if another run is alive there."""
    # Sorted by name, leases are roughly in order of age.
    name = f"{time.time_ns()}-{secrets.token_hex(4)}"
    held = replace(folder, lease=f"{LEASES}/{name}")
    lease = Lease(socket.gethostname(), os.getpid(), psutil.Process().create_time())
    folder.save(held.lease, lease)
    ended = threading.Event()
    renewer = threading.Thread(target=_renew, args=(held, lease, ended), daemon=True)
    renewer.start()
    try:
        for other in sorted(folder.names(LEASES) - {name}):
            _outwait(folder, f"{LEASES}/{other}", say, yields=other < name)
        yield held
    finally:
        ended.set()
        renewer.join()
        with suppress(StreamfilterError):
            folder.remove([held.lease])


def _renew(held: Folder, lease: Lease, ended: threading.Event) -> None:
    while not ended.wait(RENEWAL_SECONDS):
        lease = structs.replace(lease, renewals=lease.renewals + 1)
        # If the lease has been taken, the run's next write finds out.
        with suppress(StreamfilterError, OSError):
            held.save(held.lease, lease)


def _outwait(folder: Folder, name: str, say: Callable[[str], None], *, yields: bool) -> None:
    """Return once this lease is gone or dead. The younger of two runs yields at the first sign of life."""
    first = latest = _read(folder, name)
    if first and _runs_here(first) is None:
        say(f"waiting to see whether the run that {first.host} started in {folder.root} is still alive")
    for _ in range(_RENEWALS_AWAITED):
        if latest is None or _runs_here(latest) is False:
            break
        if yields and (latest != first or _runs_here(latest)):
            raise _in_use(folder, latest)
        time.sleep(RENEWAL_SECONDS)
        latest = _read(folder, name)
    else:
        if latest and (latest != first or _runs_here(latest)):
            raise _in_use(folder, latest)
    folder.remove([name])


def _read(folder: Folder, name: str) -> Lease | None:
    try:
        return folder.load(name, Lease)
    except InputError:
        if folder.has(name):
            raise
        return None


def _runs_here(lease: Lease) -> bool | None:
    """Return whether the holder is alive, or None if it is on another machine."""
    if lease.host != socket.gethostname():
        return None
    try:
        process = psutil.Process(lease.process)
        return bool(
            abs(process.create_time() - lease.started) < 2 and process.status() != psutil.STATUS_ZOMBIE
        )
    except psutil.NoSuchProcess:
        return False


def _in_use(folder: Folder, lease: Lease) -> RunError:
    return RunError(
        f"another run is writing to {folder.root} (process {lease.process} on {lease.host}); "
        "wait for it to end, or choose another --out"
    )
