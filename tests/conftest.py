import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and so would every process that the tests start and interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def sample_data():
    """The folder of real trades, with `clean/` and `raw/` in it."""
    folder = os.environ.get("STREAMFILTER_SAMPLE_DATA")
    if not folder:
        pytest.skip("STREAMFILTER_SAMPLE_DATA does not name a folder of real trades")
    return Path(folder)
