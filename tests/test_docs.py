import doctest
import os
import re
import shlex
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from docs import write_api
from streamfilter import load_settings
from streamfilter.config.loading import presets
from streamfilter.tape.cleaning import REASONS
from streamfilter.tape.series import SERIES

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = sorted(path for package in ("streamfilter", "replay") for path in (ROOT / package).rglob("*.py"))
FOLDERS = "streamfilter|replay|tests|docs|benchmarks|studies|examples|deploy|\\.ci"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_link_is_broken(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_configuration_shown_loads(page, tmp_path):
    for text in blocks(page, "toml"):
        # A fit has to be made first; the tests of `replay fit` do that.
        (tmp_path / "shown.toml").write_text(re.sub(r"(?m)^prior = .*", "", text))
        assert load_settings(tmp_path / "shown.toml").models


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_path_and_module_named_exists(page):
    text = page.read_text()
    paths = re.findall(rf"(?<![\w/.-])(?:{FOLDERS})/[\w/.-]*[\w/]", text)
    paths += [f"{name.replace('.', '/')}.py" for name in re.findall(r"python -m (\w+\.[\w.]*\w)", text)]
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_architecture_names_every_folder_of_the_source():
    text = (ROOT / "docs/architecture.md").read_text()
    folders = {path.parent.relative_to(ROOT).parts[:2] for path in SOURCES}
    assert [folder for folder in sorted(folders) if "/".join(folder) + "/" not in text] == []


def test_the_api_reference_is_up_to_date():
    assert write_api.PAGE.read_text() == write_api.reference(), "run `make docs`"


@pytest.mark.parametrize(
    "source",
    [path.relative_to(ROOT) for path in SOURCES if ">>> " in path.read_text()],
    ids=str,
)
def test_the_examples_in_docstrings_run(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = import_module(".".join(source.with_suffix("").parts).removesuffix(".__init__"))
    failed, attempted = doctest.testmod(module, verbose=False)
    assert attempted
    assert not failed


def test_the_tutorial_can_be_followed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    names, printed = {}, ""
    for language, text in blocks(ROOT / "docs/tutorial.md", r"(\w*)"):
        if language == "sh":
            printed = "".join(map(output_of, text.splitlines()))
        elif language == "toml":
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
        elif language == "pycon":
            session = doctest.DocTestParser().get_doctest(text, names, "tutorial", None, 0)
            assert not doctest.DocTestRunner(verbose=False).run(session, clear_globs=False).failed
            names = session.globs
        else:
            assert language == "text"
            assert_lines_were_printed(text, printed)


def output_of(command):
    done = subprocess.run([sys.executable, "-m", *shlex.split(command)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_lines_were_printed(shown, printed):
    """Words must match, and figures to 1%, since random digits differ between processors."""

    def cells(line, figure):
        return [
            figure(float(each)) if re.fullmatch(r"[+-]?\d+\.\d+", each) else each for each in line.split()
        ]

    lines = [cells(line, float) for line in printed.splitlines()]
    for expected in shown.splitlines():
        row = cells(expected, lambda value: pytest.approx(value, rel=0.01))
        assert row in [line[: len(row)] for line in lines], printed


def test_the_python_example_runs():
    names = {}
    exec(blocks(ROOT / "docs/python.md", "python")[0], names)
    assert names["last"].log_bayes_factors["aop/op"] > 5
    assert names["later"].symbols == ["SIM"]


def test_no_preset_reason_or_series_is_missing_from_the_manual():
    text = (ROOT / "docs/trades.md").read_text() + (ROOT / "docs/configuration.md").read_text()
    names = [*presets(), *REASONS, *(name for name in SERIES if not name.endswith(("_medium", "_slow")))]
    assert [name for name in names if f"`{name}`" not in text] == []
