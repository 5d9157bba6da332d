"""The state of a counts model. Format 1 packed several things into each array."""

from streamfilter.state.layout import State


def upgrade(saved: State) -> State:
    """Return it in format 2."""
    tables, cells, _ = saved["cells"].shape
    upgraded = {
        "cells": saved["cells"].reshape(tables, cells, -1, 2),
        "cell_keys": saved["cell_keys"],
        "first_inputs": saved["inputs"],
        "second_inputs": saved["steps"],
        "logits": saved["logits"],
        "keys": saved["keys"][:-1],
        "last_move": {"direction": saved["keys"][-1].item()},
    }
    for stage in ("first", "second"):
        # Row 1 was scratch.
        upgraded[f"{stage}_coefficients"] = saved[stage][:, 0]
        upgraded[f"{stage}_covariance"] = saved[stage][:, 2:]
    return upgraded
