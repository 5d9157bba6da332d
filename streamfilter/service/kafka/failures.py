"""Which failures are waited out, which are tried a few times, and which need a person at once."""

from __future__ import annotations

import time
import traceback

from aiokafka import errors

from streamfilter.errors import StreamfilterError, printable

BROKER_ERRORS = (errors.KafkaError, OSError)
_REFUSALS = (
    errors.TopicAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.TransactionalIdAuthorizationFailed,
    errors.ClusterAuthorizationFailedError,
    errors.MessageSizeTooLargeError,
    errors.RecordListTooLargeError,
    errors.InvalidSessionTimeoutError,
    errors.InvalidTransactionTimeout,
    errors.InconsistentGroupProtocolError,
)
# Besides those that aiokafka marks as retriable: the broker is away, or another owner has taken over.
_PASSING = (OSError, errors.ProducerFenced, errors.InvalidProducerEpoch)
MOST_ATTEMPTS = 5
_FORGET_SECONDS = 600.0


class Retries:
    """Decides, for one task, whether to start over with new clients."""

    def __init__(self) -> None:
        self._last: tuple[object, ...] = ()
        self._attempts, self._failed_at = 0, 0.0

    def check(self, error: Exception, place: str) -> None:
        """Raise, unless starting over may help. `place` says how far the task has come."""
        cause = _root_cause(error)
        if isinstance(cause, _REFUSALS):
            hint = "; see the ACLs in the manual" if "Authorization" in type(cause).__name__ else ""
            raise StreamfilterError(f"Kafka refused: {describe(error)}{hint}") from None
        if isinstance(cause, _PASSING) or getattr(cause, "retriable", False):
            self._last = ()
            return
        # A client whose own task has failed, or whose metadata is half there, raises any kind of error.
        if not isinstance(error, errors.KafkaError) and not _raised_by_client(error):
            error.add_note(f"This happened at {place}.")
            raise error
        again = self._last == (type(cause), place) and time.monotonic() - self._failed_at < _FORGET_SECONDS
        self._last, self._failed_at = (type(cause), place), time.monotonic()
        self._attempts = self._attempts + 1 if again else 1
        if self._attempts >= MOST_ATTEMPTS:
            what = f"{type(cause).__name__}: {describe(error).removeprefix(f'{type(cause).__name__}: ')}"
            raise StreamfilterError(f"{place} failed {MOST_ATTEMPTS} times running with {what}") from error


def _raised_by_client(error: Exception) -> bool:
    *_, (frame, _line) = traceback.walk_tb(error.__traceback__)
    return str(frame.f_globals["__name__"]).startswith("aiokafka.")


def _root_cause(error: BaseException) -> BaseException:
    """Return the error behind aiokafka's "unexpected error"."""
    while type(error) is errors.KafkaError and error.__cause__:
        error = error.__cause__
    return error


def describe(error: BaseException) -> str:
    """Return an error as one line."""
    error = _root_cause(error)
    if isinstance(error, TimeoutError):
        return "no answer in time"
    return printable(str(error) or type(error).__name__)
