import re
from pathlib import Path

import pytest

from streamfilter import load_settings
from streamfilter.config.loading import presets
from streamfilter.tape.cleaning import REASONS
from streamfilter.tape.series import SERIES

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


def test_the_python_example_runs():
    names = {}
    exec(blocks(ROOT / "docs/python.md", "python")[0], names)
    assert names["last"].log_bayes_factors["aop/op"] > 5
    assert names["later"].symbols == ["SIM"]


def test_no_preset_reason_or_series_is_missing_from_the_manual():
    text = (ROOT / "docs/trades.md").read_text() + (ROOT / "docs/configuration.md").read_text()
    names = [*presets(), *REASONS, *(name for name in SERIES if not name.endswith(("_medium", "_slow")))]
    assert [name for name in names if f"`{name}`" not in text] == []
