"""What a model may be told of a trade before it explains that trade's price."""

from __future__ import annotations

from streamfilter.tape.covariates import Design

WAIT, SIZE = "wait", "size"


def given_by(design: Design) -> frozenset[str]:
    """Return what the covariates at lag 0 tell. A move's sign is not given, but explained by a factor."""
    _, waits, sizes = design.scenarios
    return frozenset(name for name, scenarios in ((WAIT, waits), (SIZE, sizes)) if scenarios > 1)
