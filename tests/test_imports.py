"""Tests, studies and benchmarks share code only through tests/support."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
TOOLING = ("tests", "studies", "benchmarks")
MAY_IMPORT = {
    "streamfilter": (),
    "replay": (),
    "examples": (),
    "tests": ("tests.support.",),
    "studies": ("tests.support.", "studies."),
    "benchmarks": ("tests.support.", "benchmarks."),
}


def forbidden_imports(source, folder):
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [each.name for each in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{'.' * node.level}{node.module or ''}.{each.name}" for each in node.names]
    # A relative import, whose first part is empty, could reach anywhere.
    watched = (*TOOLING, "") if folder in TOOLING else TOOLING
    return [
        name
        for name in names
        if name.partition(".")[0] in watched and not f"{name}.".startswith(MAY_IMPORT[folder])
    ]


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_point_towards_the_support_folder(folder):
    # The programs that made a release's fixtures run in that release's checkout.
    paths = [path for path in (ROOT / folder).rglob("*.py") if "released" not in path.relative_to(ROOT).parts]
    found = {path: forbidden_imports(path.read_text(), folder) for path in paths}
    assert found
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("folder", "source"),
    [
        ("tests", "from studies import fm"),
        ("tests", "def late():\n    import tests.models.test_presets"),
        ("tests", "from ..models import test_presets"),
        ("studies", "from tests.models.osv import test_filter"),
        ("benchmarks", "from studies.fm import main"),
        ("streamfilter", "from tests.support import toys"),
    ],
)
def test_an_import_in_the_wrong_direction_is_found(folder, source):
    assert forbidden_imports(source, folder)
