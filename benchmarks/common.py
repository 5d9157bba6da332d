"""What the benchmarks share: real trades, and the peer that lives in another environment."""

from __future__ import annotations

import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from replay.reading import read_frame
from streamfilter.ticks import TickBatch
from tests.support.samples import sample_path

PEER_PYTHON = Path("build/particles/bin/python")


def sample_ticks(name: str, **flags: Any) -> TickBatch:
    """Return the ticks of a file among the real trades."""
    return TickBatch.from_columns(read_frame(sample_path(name), note=lambda _: None, **flags))


def run_particles(task: str, **arrays: Any) -> Any:
    """Run a task of `particles_peer.py` on one thread, and return what it prints."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/data.npz", **arrays)
        command = [PEER_PYTHON, Path(__file__).with_name("particles_peer.py"), task, f"{folder}/data.npz"]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, env=environment).stdout)
