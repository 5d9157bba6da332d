"""The state of a scoreboard. Format 1 compared every pair by its evidences, and knew no errors."""

import numpy as np

from streamfilter.state.layout import State

_LOG_SCORE = 1  # its column of the totals


def upgrade(panel: State, upgraded_tape: State) -> State:
    """Return it in format 2."""
    board, latest = panel["board"], upgraded_tape["latest"]
    pool, credence, weights = board["blend"]
    forecasters, outcomes = board["published"].shape
    return {
        **{name: board[name] for name in ("totals", "published", "log_evidence", "log_bayes_factors")},
        "confusion": np.zeros((forecasters, outcomes, outcomes)),
        "factor_totals": np.zeros((forecasters, outcomes // 2 + 1, 3)),
        "log_evidence_error": np.zeros(len(panel["models"])),
        "head_starts": _head_starts(panel),
        "has_sizes": bool(latest["values"][latest["names"].index("mean_log_size")]),
        "blend": {
            "pool": pool[:-1],
            "squared_gradients": pool[-1:],
            "credence": credence,
            "weights": weights[:-1],
        },
    }


def _head_starts(panel: State) -> np.ndarray:
    """Models that started together have none. Of others it was not kept, so they are level from here on."""
    scores = panel["board"]["totals"][1:-1, _LOG_SCORE]
    since = np.array([entry["since"] for entry in panel["models"].values()])
    return np.where(np.equal.outer(since, since), 0.0, np.subtract.outer(scores, scores))
