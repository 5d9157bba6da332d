import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

NEW_YORK = "America/New_York"
IBM = {"columns": "day,seconds,price", "date": "1999-12", "tz": NEW_YORK, "symbol": "IBM"}


@pytest.mark.parametrize(
    ("pattern", "flags", "trades", "tick"),
    [
        ("taq-td-ba1201*", {}, 43_894, 0.01),
        ("taq-td-ba1202*", {}, 36_135, 0.01),
        ("ibm9912*", IBM, 134_131, 1 / 16),
        ("es-tick*", {}, 500_000, 0.25),
        ("AMZN*message*", {}, 11_419, 0.01),
        ("AMZN*orderbook*", {}, 11_419, 0.01),
        ("MSFT*", {}, 115, 0.01),
        ("BTCUSDT-aggTrades*", {}, 5000, 0.01),
        ("*.parquet", {}, 2001, 0.01),
        ("tardis*", {}, 9999, 0.01),
        ("futures_trades*", {}, 120, 0.25),
        ("futures_mbp*", {}, 120, 0.25),
        ("sampleTDataRaw.csv", {}, 77_263, 0.01),
        ("sample[TQ]Data.csv", {}, 7168, 0.01),
        ("sampleMulti*", {}, 43_581, 0.01),
    ],
)
def test_no_raw_file_loses_trades_or_leaves_its_grid(read, sample_data, pattern, flags, trades, tick):
    result = read(sample_data / "raw" / pattern, **flags)
    assert (result.ticks.height, result.unread) == (trades, [])
    levels = result.ticks["price"].to_numpy() / tick
    on_grid = np.abs(levels - levels.round()) < 1e-6
    assert on_grid.mean() > 0.7
    assert np.gcd.reduce(levels[on_grid].round().astype(int)) == 1


@pytest.mark.parametrize(
    ("pattern", "flags", "clean"),
    [
        ("taq-td-ba*", {"symbol": "BA", "tz": NEW_YORK}, "ba-2008"),
        ("es-tick*", {"symbol": "ES", "tz": "America/Chicago"}, "es-2013"),
        ("tardis*", {}, "btc-2020"),
        ("AMZN*", {}, "amzn-2012"),
        ("ibm9912*", IBM, "ibm-1999"),
    ],
)
def test_raw_files_do_not_differ_from_their_clean_versions(read, sample_data, pattern, flags, clean):
    expected = pl.read_csv(sample_data / "clean" / f"{clean}.csv.gz", infer_schema_length=5000)
    ticks = read(sample_data / "raw" / pattern, **flags).ticks.drop("id", strict=False)
    assert_frame_equal(ticks, expected, check_exact=True, check_dtypes=False)


def test_databento_books_and_trades_do_not_disagree(read, sample_data):
    trades, book = (read(sample_data / "raw" / f"futures_{kind}*").ticks for kind in ("trades", "mbp"))
    assert_frame_equal(trades, book.select(trades.columns), check_exact=True)
