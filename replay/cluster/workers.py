"""The connection to Dask. Its scheduler places the tasks, and runs again those of a worker that is lost.

No task depends on another in Dask's graph. They hand on their results through the folder, and each is
submitted once its input is there. The scheduler therefore holds no history, and recomputes none.
"""

from __future__ import annotations

import logging
import os
import pickle
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import count, islice
from typing import Any, Generic, NamedTuple, TypeVar, cast

import dask.config
from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker, LocalCluster, as_completed
from distributed.utils import silence_logging_cmgr

from replay.cluster import tasks
from replay.cluster.folder import RunError
from replay.cluster.tasks import Failure
from replay.storage import refuse_password, without_secrets
from streamfilter.errors import StreamfilterError

Label = TypeVar("Label")
Value = TypeVar("Value")

LOCAL = "local"
_CONNECT_SECONDS = 10
_SUBMITTED_AHEAD = 10_000
_LOCAL_CONFIG = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.nanny.pre-spawn-environ.POLARS_MAX_THREADS": 1,
    # Dask's own setting hands memory back at every chance, which slows NumPy's temporaries.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 64 << 20,
}


class Task(NamedTuple, Generic[Label, Value]):
    """A call to make on a worker. Its label stays with the client, and a higher priority starts sooner."""

    label: Label
    call: Callable[[], Value]
    priority: int = 0


class Workers:
    """Runs tasks on the workers of a client."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._run, self._numbers = secrets.token_hex(16), count()

    def __len__(self) -> int:
        return len(self._client.nthreads())

    def call(self, call: Callable[[], Value], copies: int = 1) -> Value:
        """Return the result of a task that the run cannot do without. Its copies go to idle workers."""
        results = [result for _, result in self.run([Task(None, call)] * max(copies, 1))]
        for result in results:
            if isinstance(result, Failure):
                raise StreamfilterError(result.cause)
        return cast(Value, results[0])

    def run(
        self,
        first: Iterable[Task[Label, Value]],
        following: Callable[[Label], Task[Label, Value] | None] = lambda _: None,
        ahead: int = _SUBMITTED_AHEAD,
    ) -> Iterator[tuple[Label, Value | Failure]]:
        """Yield each result as it comes. A task that succeeds may have one `following` it."""
        waiting, pending = iter(first), dict[Future, Task[Label, Value]]()
        # Dask blames every task that a dying worker held. Alone, only the guilty one fails again.
        suspects: list[Task[Label, Value]] = []
        alone = None
        ready = as_completed(with_results=True, raise_errors=False, loop=self._client.loop)

        def submit(task: Task[Label, Value]) -> Future:
            pending[future := self._submit(task)] = task
            ready.add(future)
            return future

        try:
            while True:
                for task in islice(waiting, ahead - len(pending)):
                    submit(task)
                if not pending and not suspects:
                    return
                if not pending:
                    alone = submit(suspects.pop())
                future, answer = next(ready)
                task, result = pending.pop(future), _result(future, answer)
                future.release()
                if result is _KILLED and future is not alone:
                    suspects.append(task)
                    continue
                if not isinstance(result, Failure) and (after := following(task.label)):
                    submit(after)
                yield task.label, result
        finally:
            for future in pending:
                future.release()

    def _submit(self, task: Task[Any, Any]) -> Future:
        key = (f"replay-{self._run}", next(self._numbers))
        call = pickle.dumps(task.call)
        return self._client.submit(tasks.perform, tasks.RELEASE, call, key=key, priority=task.priority)


_KILLED = Failure("each worker that tried it died, perhaps for want of memory")


def _result(future: Future, answer: Any) -> Any:
    if future.status == "error" and isinstance(answer[1], KilledWorker):
        return _KILLED
    if future.status == "error":
        raise RunError(f"the cluster cannot run a task ({answer[1]!r}); is streamfilter on all its machines?")
    if future.cancelled() or isinstance(answer, BaseException):
        raise RunError("the scheduler was lost, or cancelled the run; the same command carries on from here")
    if isinstance(answer, Failure) and answer.ends_run:
        raise RunError(answer.cause)
    return answer


@contextmanager
def connected(cluster: str | Client, jobs: int | None, say: Callable[[str], None]) -> Iterator[Workers]:
    """Give the workers of a client, of a scheduler's address, or of a new cluster on loopback."""
    with ExitStack() as stack:
        client = stack.enter_context(_client(cluster, jobs)) if isinstance(cluster, str) else cluster
        if not client.nthreads():
            say("waiting for a worker to join the cluster")
        for worker, theirs in client.run(tasks.release, on_error="return").items():
            if theirs != tasks.RELEASE and not isinstance(theirs, OSError):  # That is a worker just lost.
                found = (
                    f"streamfilter {theirs}"
                    if isinstance(theirs, str)
                    else f"another version or none ({theirs})"
                )
                raise RunError(tasks.mismatch(f"the worker {worker}", found, tasks.RELEASE))
        yield Workers(client)


@contextmanager
def _client(address: str, jobs: int | None) -> Iterator[Client]:
    refuse_password(address)
    with ExitStack() as stack:
        # What matters is said in one line. Dask's own log would bury it in tracebacks.
        stack.enter_context(silence_logging_cmgr(logging.CRITICAL))
        target = stack.enter_context(local_cluster(jobs)) if address == LOCAL else address
        try:
            client = Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise RunError(
                without_secrets(f"cannot reach a Dask scheduler at {address} ({error}); ")
                + "give an address such as tcp://HOST:8786, or local"
            ) from None
        with client:
            yield client


@contextmanager
def local_cluster(jobs: int | None) -> Iterator[LocalCluster]:
    """Start a scheduler and worker processes of one thread each, all on loopback."""
    environment = dict(os.environ)  # Dask sets its workers' variables in this process too.
    try:
        with (
            dask.config.set(_LOCAL_CONFIG),
            LocalCluster(
                n_workers=min(jobs or CPU_COUNT, max(2, CPU_COUNT)),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                memory_limit=0,  # At a limit, Dask would pause a worker that has nothing to spill, for ever.
                preload=[tasks.__name__],
                silence_logs=logging.CRITICAL,
            ) as cluster,
        ):
            yield cluster
    finally:
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)
