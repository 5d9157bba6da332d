"""The error of a run that did all that it could."""

from __future__ import annotations

from streamfilter.errors import StreamfilterError

_NAMED = 5


class IncompleteError(StreamfilterError):
    """Some files or symbols failed, and the rest was written. `failures` has the cause for each."""

    def __init__(self, failures: dict[str, str]) -> None:
        super().__init__(failures)
        self.failures = failures

    def __str__(self) -> str:
        names = sorted(self.failures)
        others = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
        return f"failed: {', '.join(names[:_NAMED])}{others}; the same command tries again what is missing"
