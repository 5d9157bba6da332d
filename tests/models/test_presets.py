"""Every preset, on every clean file of real trades that has the fields it needs."""

import numpy as np
import polars as pl
import pytest
from msgspec import structs

from streamfilter import Engine, load_settings, simulate
from streamfilter.config.loading import presets
from streamfilter.models.ibis_model import IbisSettings
from tests.support.contract import check_estimates

pytestmark = pytest.mark.long

TRADES = 2000
PARTICLES = 64  # the presets' own take minutes over all the files
FILES = ("amzn-2012", "ba-2008", "btc-2020", "es-2013", "ibm-1990", "ibm-1999")


def with_few_particles(settings):
    models = {
        name: structs.replace(model, particles=PARTICLES) if isinstance(model, IbisSettings) else model
        for name, model in settings.models.items()
    }
    return structs.replace(settings, models=models)


def check(settings, ticks):
    result = Engine(with_few_particles(settings)).process(ticks)
    assert not result.faults
    assert len(result.rejects) < 0.005 * TRADES
    columns = result.runs[-1].columns(parameters=False)
    for name in settings.models:
        forecasts = np.array(
            [column for key, column in columns.items() if key.startswith(f"{name}.forecast")]
        )
        assert forecasts.min() > 0
        assert forecasts.sum(axis=0) == pytest.approx(1, abs=1e-4)
        assert -np.inf < columns[f"{name}.log_evidence"][-1] < 0
    check_estimates(result.json_lines(), settings.bins, settings.parameters_every)


@pytest.mark.parametrize("preset", presets())
def test_no_preset_fails_on_real_trades(preset, sample_data):
    settings = load_settings(preset=preset)
    frames = [
        pl.read_csv(sample_data / "clean" / f"{name}.csv.gz", n_rows=TRADES, infer_schema_length=TRADES)
        for name in FILES
    ]
    suitable = [frame for frame in frames if settings.needed_fields() <= set(frame.columns)]
    if not suitable:
        pytest.skip("no file has the fields that this preset needs")
    for frame in suitable:
        check(settings, frame)


def test_the_preset_that_needs_two_book_levels_does_not_fail_on_simulated_ones():
    settings = load_settings(preset="lamprinakou", tick_size=0.01)
    check(settings, simulate(settings, "activity-time", TRADES).ticks)
