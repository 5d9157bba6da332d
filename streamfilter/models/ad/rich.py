"""The default covariates of each factor. Those that a feed cannot supply are zero, and cost nothing."""

RICH_PRIOR_SD = 0.5

_SPEEDS = ("fast", "medium", "slow")
_UNSIGNED = (
    *(f"{name}[{lag}]" for name in ("active", "log_move", "log_duration") for lag in (1, 2)),
    "zero_duration[1]",
    *(f"{name}_{speed}[1]" for name in ("activity", "move") for speed in _SPEEDS),
    *(f"relative_size[{lag}]" for lag in (1, 2)),
    "log_spread[1]",
)
_SIGNED = (
    "sign[1]",
    "sign[2]",
    "direction[1]",
    *(f"stretch_{speed}[1]" for speed in _SPEEDS),
    "side[1]",
    "mid_distance[1]",
)

RICH = {
    "activity": _UNSIGNED,
    "direction": _SIGNED,
    "size": (*_UNSIGNED, *(f"sign[0]*{covariate}" for covariate in _SIGNED)),
}
# A latent state does the work of the running averages, and IBIS learns it better with few coefficients.
SPARSE = {"activity": ("active[1]",), "direction": ("direction[1]",), "size": ("log_move[1]",)}
