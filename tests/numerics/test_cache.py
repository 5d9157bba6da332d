import os
import subprocess
import sys

import pytest

KERNEL = """
from shapes import middle
from streamfilter.numerics.compile import exact_kernel

@exact_kernel
def answer():
    return middle.double()

print(answer(), sum(answer.stats.cache_hits.values()))
"""
MIDDLE = """
from shapes.inner import (
    SIDE,
)
from streamfilter.numerics.compile import inline

@inline
def double():
    return 2 * SIDE
"""


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "shapes"
    folder.mkdir()
    for name, text in {"__init__": "", "outer": KERNEL, "middle": MIDDLE, "inner": "SIDE = 1"}.items():
        (folder / f"{name}.py").write_text(text)
    return folder


def start(package, chosen_folder="", before=""):
    variables = {"NUMBA_CACHE_DIR": str(chosen_folder), "XDG_CACHE_HOME": str(package.parent / "user")}
    command = [sys.executable, "-B", "-c", f"{before}\nimport shapes.outer"]
    return subprocess.Popen(command, cwd=package.parent, env=os.environ | variables, stdout=subprocess.PIPE)


def answer_and_loads(process):
    return [int(word) for word in process.communicate()[0].split()]


@pytest.mark.parametrize("chosen", [False, True])
def test_an_edit_two_imports_away_is_compiled_and_a_new_time_alone_is_not(package, chosen):
    def run(side):
        (package / "inner.py").write_text(f"SIDE = {side}")
        return answer_and_loads(start(package, package.parent / "cache" if chosen else ""))

    assert [run(1), run(1), run(4)] == [[2, 0], [2, 1], [8, 0]]


def test_a_damaged_file_is_compiled_again(package):
    assert answer_and_loads(start(package)) == [2, 0]
    [file] = (package / "__pycache__").glob("*.kernel")
    content = bytearray(file.read_bytes())
    middle = len(content) // 2
    content[middle : middle + 64] = bytes(each ^ 1 for each in content[middle : middle + 64])
    file.write_bytes(content)
    assert [answer_and_loads(start(package)) for _ in range(2)] == [[2, 0], [2, 1]]


def test_of_processes_that_start_together_one_compiles(package):
    assert sorted(map(answer_and_loads, [start(package), start(package)])) == [[2, 0], [2, 1]]


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is moved by XDG_CACHE_HOME")
def test_a_read_only_installation_uses_what_it_has_and_keeps_the_rest_with_the_user(package):
    # File modes do not bind root.
    read_only = (
        "import os; can = os.access; "
        "os.access = lambda path, mode: can(path, mode) and not (mode == os.W_OK and 'shapes/' in str(path))"
    )
    assert answer_and_loads(start(package)) == [2, 0]
    kept = set((package / "__pycache__").iterdir())
    assert answer_and_loads(start(package, before=read_only)) == [2, 1]
    (package / "inner.py").write_text("SIDE = 3")
    assert [answer_and_loads(start(package, before=read_only)) for _ in range(2)] == [[6, 0], [6, 1]]
    assert set((package / "__pycache__").iterdir()) == kept


def test_only_a_missing_kernel_sets_off_the_action_which_may_itself_compile_it(package):
    before = """
import sys
from streamfilter.numerics.linking import at_first_miss

def act():
    print(-1)
    sys.modules["shapes.outer"].answer.compile(())

with at_first_miss(act):
    import shapes.outer
"""
    assert [answer_and_loads(start(package, before=before)) for _ in range(2)] == [[-1, 2, 0], [2, 1]]
