import json
from pathlib import Path

import pytest

from tests.support.contract import check_estimates

CLEAN = {
    "ibm-1990": 1 / 8,
    "ibm-1999": 1 / 16,
    "ba-2008": 0.01,
    "es-2013": 0.25,
    "amzn-2012": 0.01,
    "btc-2020": 0.01,
}
NEW_YORK = "--tz America/New_York"
RAW = [
    ("taq-td-ba12012008.txt", f"--symbol BA {NEW_YORK}", 43_894, 0.01),
    ("taq-td-ba12022008.txt", f"--symbol BA {NEW_YORK}", 36_135, 0.01),
    ("ibm9912-tp.dat", f"--symbol IBM --date 1999-12 --columns day,time,price {NEW_YORK}", 134_131, 1 / 16),
    ("es-tick-data.csv.gz", "--symbol ES --tz America/Chicago", 500_000, 0.25),
    ("AMZN_*_message_1.csv", "", 11_419, 0.01),
    ("MSFT_*_message_50.csv", "", 115, 0.01),
    ("BTCUSDT-aggTrades-2026-01-01.csv", "", 5000, 0.01),
    ("btcusdt-trades.parquet", "--symbol BTCUSDT", 2001, 0.01),
    ("tardis-trades.csv", "", 9999, 0.01),
    ("futures_trades_*.dbn.zst", "", 120, 0.25),
    ("futures_mbp-1_*.dbn.zst", "", 120, 0.25),
    ("sampleTDataRaw.csv", NEW_YORK, 77_263, 0.01),
    ("sampleTData.csv", f"--quotes {{raw}}/sampleQData.csv {NEW_YORK}", 7168, 0.01),
    ("sampleMultiTradeData.csv", NEW_YORK, 43_581, 0.01),
]


@pytest.fixture(autouse=True)
def light(toy):
    Path("toy.toml").write_text('plugins = ["tests.support.toys"]\nparameters_every = 1000\n[models.toy]')


def tick_sizes(summary):
    return {symbol["tick_size"] for symbol in summary["symbols"].values()}


@pytest.mark.parametrize(("name", "tick_size"), CLEAN.items())
def test_the_default_models_keep_the_contract_on_clean_days(replay, sample_data, name, tick_size):
    path = sample_data / "clean" / f"{name}.csv.gz"
    ran = replay(path, "--limit=4000", "--out=out.jsonl", "--summary=summary.json")
    assert ran.status == 0, ran.err
    summary = json.loads(Path("summary.json").read_text())
    assert (tick_sizes(summary), summary["faults"]) == ({tick_size}, [])
    assert summary["accepted"] > 0.995 * 4000
    trades = {name: symbol["trades"] for name, symbol in summary["symbols"].items()}
    assert check_estimates(Path("out.jsonl").read_bytes()) == trades


@pytest.mark.parametrize(("name", "tick_size"), CLEAN.items())
def test_a_clean_file_loses_few_trades_to_its_end(toy, sample_data, name, tick_size):
    summary = json.loads(toy(sample_data / "clean" / f"{name}.csv.gz", "--summary=-").out)
    assert tick_sizes(summary) == {tick_size}
    assert summary["accepted"] > 0.995 * summary["read"]


@pytest.mark.parametrize(("name", "flags", "trades", "tick_size"), RAW, ids=[row[0] for row in RAW])
def test_a_vendors_file_gives_its_trades_and_tick_size(toy, sample_data, name, flags, trades, tick_size):
    raw = sample_data / "raw"
    summary = json.loads(
        toy(raw / name, *(flag.format(raw=raw) for flag in flags.split()), "--summary=-").out
    )
    assert (summary["read"], tick_sizes(summary)) == (trades, {tick_size})
    assert sum(symbol["trades"] for symbol in summary["symbols"].values()) == summary["accepted"]
