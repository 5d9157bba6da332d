"""Errors that a user can act on. The commands print them as one line, without a traceback."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class StreamfilterError(Exception):
    """Base of every error whose message names the cause and the remedy."""


class SettingsError(StreamfilterError):
    """A setting is unknown, out of range or at odds with another."""


class InputError(StreamfilterError):
    """A file or a table of ticks cannot be used as it is."""


class SnapshotError(StreamfilterError):
    """A saved state cannot be opened."""


class DamagedSnapshotError(SnapshotError):
    """The bytes are not those that were written; an earlier snapshot may serve."""


class MisfitSnapshotError(DamagedSnapshotError):
    """Something in the snapshot has another name, type, shape or range than the code declares."""

    def __init__(self, problem: str, place: str = "") -> None:
        super().__init__(problem, place)
        self._problem, self._place = problem, place

    def __str__(self) -> str:
        return printable(f"the snapshot does not fit: {self._place or 'its state'} {self._problem}")

    def within(self, name: object) -> "MisfitSnapshotError":
        """Return the same error, as seen from the part that holds this name."""
        return MisfitSnapshotError(self._problem, f"{name}.{self._place}".rstrip("."))

    @classmethod
    @contextmanager
    def at(cls, name: object) -> Iterator[None]:
        """Add a name to the place of any misfit within the block."""
        try:
            yield
        except cls as error:
            raise error.within(name) from None


class NewerSnapshotError(SnapshotError):
    """A later release wrote the snapshot."""


def nearest(name: str, valid: Iterable[str]) -> str:
    """Return a hint that names the valid choice closest to `name`."""
    closest = difflib.get_close_matches(name, list(valid), n=1, cutoff=0)
    return f"did you mean {closest[0]!r}?" if closest else "there are none to choose from"


def printable(text: str) -> str:
    """Escape control characters, so that a user's text cannot steer a terminal or split a log line."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)
