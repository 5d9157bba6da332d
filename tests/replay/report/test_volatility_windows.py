import numpy as np
import pytest

from replay.report.volatility_windows import VolatilityWindows


@pytest.mark.parametrize("batch", [1, 3, 9])
def test_each_window_has_the_forecast_that_stood_when_it_began(batch):
    seconds = np.array([5, 15, 25, 28, 55, 65, 9005, 9015, 9025])
    opens = np.isin(seconds, [5, 9005])
    columns = (np.arange(9.0), seconds * 10**9, opens, np.arange(1.0, 10), np.arange(9.0) ** 2)
    windows = VolatilityWindows(10)
    for start in range(0, 9, batch):
        windows.add(*(column[start : start + batch] for column in columns))
    seq, forecast, followed = windows.volatilities()
    # The first window only starts the sums. Two of those after 28 s are empty, and none crosses the close.
    assert seq.tolist() == [3, 4, 7]
    assert forecast**2 == pytest.approx([(2**2 + 2 * 4**2) / 3, 4**2, 7**2])
    assert followed**2 == pytest.approx([(9 - 1) / 3, 16 - 9, 49 - 36])
