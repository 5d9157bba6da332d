import math
import pickle
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from replay.report.forecast_skill import COUNT, FORECAST, HAPPENED, MOVES, RISES
from replay.report.recording import SHARED_TIMES, SQUARED_CHANGES, Recording
from replay.report.thinning import Thinned
from streamfilter import Engine, load_settings
from tests.support import toys


def recorded(ticks, batch):
    engine, recording, estimates = Engine(load_settings(models={"toy": {}})), Recording(), []
    for part in ticks.iter_slices(batch):
        result = engine.process(part)
        estimates += result.estimates() if len(ticks) < 10_000 else []
        for run in result.runs:
            recording.add(run)
    return recording, estimates


@given(
    values=st.lists(st.integers(-5, 5) | st.just(math.nan), min_size=1, max_size=300),
    batch=st.integers(1, 50),
    first_seq=st.integers(0, 10**6),
)
def test_thinning_loses_no_extreme_and_ignores_batching(values, batch, first_seq):
    rows = np.column_stack([first_seq + np.arange(len(values)), values]).astype(float)
    whole, pieces = Thinned(8, extremes_of=1), Thinned(8, extremes_of=1)
    whole.add(rows)
    for start in range(0, len(rows), batch):
        pieces.add(rows[start : start + batch])
    kept = pieces.rows()
    np.testing.assert_array_equal(kept, whole.rows())
    np.testing.assert_array_equal(kept[[0, -1]], rows[[0, -1]])
    assert len(kept) <= 3 * 8 + 1
    width = len(values) // 4 + 1  # no bucket is wider
    for seq, value in rows[np.isfinite(rows[:, 1])]:
        near = kept[np.abs(kept[:, 0] - seq) < width, 1]
        assert np.nanmin(near) <= value <= np.nanmax(near)


def test_a_recording_does_not_grow_with_the_day():
    sizes = [len(pickle.dumps(recorded(toys.tape(trades, ["A"]), 4096)[0])) for trades in (40_000, 320_000)]
    assert sizes[1] < 1.5 * sizes[0] < 1_500_000


def test_scores_calibration_and_tallies_agree_with_the_messages():
    ticks = toys.tape(3000, ["A"])
    overnight = ticks["ts"] // (2 * 10**9) * (2 * 10**9) + (np.arange(3000) >= 1500) * 86_400 * 10**9
    recording, estimates = recorded(ticks.with_columns(ts=overnight), 77)
    scored = [(a.forecast, b.outcome) for a, b in pairwise(estimates) if a.forecast and b.outcome is not None]

    counts, history, baseline = Counter(), (), 0.0
    for _, outcome in scored:
        probability = 1 / 7
        for context in dict.fromkeys([(), history[-1:], history]):
            probability = (counts[context, outcome] + 7 * probability) / (counts[context] + 7)
            counts.update([context, (context, outcome)])
        history, baseline = (*history, outcome)[-2:], baseline + math.log(probability)
    assert recording.gains.rows()[-1, 1] == pytest.approx(estimates[-1].log_score - baseline)

    moves, rises = recording.skill.calibration[0, [MOVES, RISES]].sum(axis=1)
    assert moves[COUNT] == len(scored)
    assert moves[FORECAST] == pytest.approx(sum(1 - forecast[3] for forecast, _ in scored), rel=1e-5)
    assert moves[HAPPENED] == rises[COUNT] == sum(outcome != 0 for _, outcome in scored)
    assert rises[HAPPENED] == sum(outcome > 0 for _, outcome in scored)

    totals = recording.tallies.totals
    assert totals[SQUARED_CHANGES] == pytest.approx((np.delete(np.diff(ticks["price"]), 1499) ** 2).sum())
    assert (totals[SHARED_TIMES], recording.sessions) == (1500, 2)

    ends, means, _ = recording.states["toy", "volatility"].averages()
    states = {each.seq: each.models["toy"].state["volatility"].mean for each in estimates if each.models}
    for (start, end), mean in zip(pairwise(ends.astype(int)), means[1:], strict=True):
        assert mean == pytest.approx(np.mean([states[seq + 1] for seq in range(start, end)]))
