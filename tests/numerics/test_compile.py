import os
import subprocess
import sys

import pytest

# In a new process, since the first thread to set a limit can keep control of it for good.
COUNTS = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
from streamfilter.numerics.compile import single_threaded

def threads():
    return max((each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"), default=1)

limited, second = single_threaded(threads), ThreadPoolExecutor(1)
print(threads(), limited(), second.submit(limited).result(), limited(), threads())
"""


def test_blas_is_limited_in_a_second_thread_as_in_the_first_and_freed_afterwards():
    unlimited = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    printed = subprocess.check_output([sys.executable, "-c", COUNTS], env=unlimited)
    before, *within, after = map(int, printed.split())
    if before == 1:
        pytest.skip("BLAS has only one thread here")
    assert (within, after) == ([1, 1, 1], before)
