"""Where studies and benchmarks find real trades."""

import os
import sys
from pathlib import Path

CLEAN_SETS = ("ibm-1990", "ibm-1999", "ba-2008", "es-2013", "amzn-2012", "btc-2020")


def sample_path(name: str) -> Path:
    """Return a file among the real trades."""
    folder = os.environ.get("STREAMFILTER_SAMPLE_DATA")
    if not folder:
        sys.exit("Set STREAMFILTER_SAMPLE_DATA to the folder of real trades.")
    return Path(folder, name)
