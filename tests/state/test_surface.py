"""What a release made public stays. The lists are made by tests/support/surface.py, and never rewritten."""

from pathlib import Path

import pytest

from tests.support.surface import surface

RELEASES = Path(__file__).parent / "released" / "surface"


@pytest.mark.parametrize("release", ["4baf424"])
def test_everything_public_in_a_release_still_exists(release):
    released = set((RELEASES / f"{release}.txt").read_text().splitlines())
    assert released
    assert sorted(released - surface()) == []
