import os
import pickle
import subprocess
import sys

from streamfilter import load_settings
from streamfilter.engine import compiling


def test_a_helper_whose_parent_has_gone_compiles_nothing(tmp_path):
    wanted = pickle.dumps(compiling.distinct_settings(load_settings(models={"counts": {}})))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-m", compiling.__name__], input=wanted, env=environment, check=True)
    assert not list(tmp_path.rglob("*.kernel"))
