"""The default covariates of each factor. Those that a feed cannot supply are zero, and cost nothing."""

RICH_PRIOR_SD = 0.5

_SPEEDS = ("fast", "medium", "slow")
_UNSIGNED = (
    *(f"{name}[{lag}]" for name in ("active", "log_move", "log_duration") for lag in (1, 2)),
    "zero_duration[1]",
    *(f"{name}_{speed}[1]" for name in ("activity", "move") for speed in _SPEEDS),
    "pace[1]",
    *(f"relative_size[{lag}]" for lag in (1, 2)),
)
_SIGNED = (
    "sign[1]",
    "sign[2]",
    "direction[1]",
    *(f"stretch_{speed}[1]" for speed in _SPEEDS),
)
# Last, because the kernel skips four zeros at a time.
_BOOK = ("log_spread[1]", "at_quote[1]")
_SIGNED_BOOK = ("side[1]", "mid_distance[1]", "imbalance[1]")


def _times(factor: str, covariates: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(f"{factor}*{covariate}" for covariate in covariates)


RICH = {
    "activity": (*_UNSIGNED, *_BOOK, *_times("side[1]", _SIGNED_BOOK[1:])),
    "direction": (*_SIGNED, *_times("direction[1]", ("pace[1]", "activity_medium[1]")), *_SIGNED_BOOK),
    "size": (*_UNSIGNED, *_times("sign[0]", (*_SIGNED, *_SIGNED_BOOK)), *_BOOK),
}
# A latent state does the work of the running averages, and IBIS learns it better with few coefficients.
SPARSE = {"activity": ("active[1]",), "direction": ("direction[1]",), "size": ("log_move[1]",)}
