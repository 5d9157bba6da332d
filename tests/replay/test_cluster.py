"""A real scheduler and two worker processes, against one process on the same files."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import duckdb
import polars as pl
import pyarrow.parquet as pq
import pytest
from distributed import Client
from polars.testing import assert_frame_equal

from replay import cluster as api
from replay.cluster import lease, plan, tasks
from replay.cluster.folder import LEASES, Folder
from replay.cluster.workers import local_cluster
from streamfilter import load_settings
from streamfilter.state.state_file import read_states
from tests.support import toys
from tests.support.browser import evaluate
from tests.support.object_store import KEY, SECRET, object_store

pytestmark = pytest.mark.xdist_group("cluster")
HOUR, DAY = 3600 * 10**9, 86_400 * 10**9
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def store():
    with object_store() as files:
        yield files


@pytest.fixture(scope="module")
def cluster(store):
    with local_cluster(2) as started, Client(started, set_as_default=False) as client:
        yield client


@pytest.fixture
def spread(replay, cluster):
    """Run the command on the cluster, into `out/`."""
    Path("toy.toml").write_text(toys.SETTINGS)

    def run(*arguments, status=0, out="out/"):
        ran = replay(*arguments, "--config", "toy.toml", "--cluster", cluster.scheduler.address, "--out", out)
        assert ran.status == status, ran.err
        return ran

    return run


@pytest.fixture
def agrees(replay):
    """Check everything in the folder against one process with these arguments."""

    def check(*arguments, folder="out"):
        flags = (
            "--out",
            "one.parquet",
            "--summary",
            "one.json",
            "--rejects",
            "one.jsonl",
            "--save-state",
            "one",
        )
        ran = replay(*arguments, "--config", "toy.toml", *flags)
        assert ran.status == 0, ran.err
        table = estimates(folder).drop("date")
        assert_frame_equal(table, pl.read_parquet("one.parquet").sort("symbol", "seq"), check_exact=True)
        assert Path(folder, "final.state").read_bytes() == Path("one").read_bytes()
        summaries = [json.loads(Path(name).read_text()) for name in (f"{folder}/summary.json", "one.json")]
        for summary in summaries:
            summary.pop("failed", None)
            for key in ("first_rejects", "faults"):
                summary[key].sort(key=str)
        assert summaries[0] == summaries[1]
        rejects = pl.read_parquet(f"{folder}/rejects").drop("date").to_dicts()
        expected = map(json.loads, Path("one.jsonl").read_text().splitlines())
        assert sorted(rejects, key=str) == sorted(expected, key=str)
        return ran

    return check


def estimates(folder="out"):
    return pl.read_parquet(f"{folder}/estimates").sort("symbol", "seq")


def market(days, trades=120, symbols=("A", "B", "C")):
    """Return the trades of each of some days, whose prices go on from one to the next."""
    tape = toys.tape(days * trades, symbols)
    row = pl.int_range(pl.len())
    return list(
        tape.with_columns(ts=toys.OPEN + row // trades * DAY + row % trades * 10**9).iter_slices(trades)
    )


def write(days, first=0):
    Path("days").mkdir(exist_ok=True)
    for number, day in enumerate(days, first):
        day.write_csv(f"days/{number:02}.csv")


def written():
    return {path: path.stat().st_mtime_ns for path in Path("out/estimates").glob("*/*.parquet")}


def dates_written_since(before):
    return sorted({path.parent.name[-5:] for path, at in written().items() if before.get(path) != at})


def test_files_of_any_shape_give_the_numbers_of_one_process(spread, agrees):
    # Few trades of the last symbols, so that their ticks are still held back at the end of a day.
    days = market(4, 1800, ("A", "B", "C", "D"))
    days = [day.filter((pl.col("symbol") != "D") | (pl.col("ts") % (20 * 10**9) == 0)) for day in days]
    days[0] = days[0].filter(pl.col("symbol") != "C")
    days[2] = days[2].with_columns(pl.col("ts") // (4 * 10**9) * 4 * 10**9)  # ties between two files
    write([pl.concat(days[:2]), days[2][::2], days[2][1::2], days[3].reverse()])
    with Path("days/01.csv").open("a") as file:
        file.write(f"A,yesterday,1\nB,{days[2]['ts'][-1]},-5\n,{days[2]['ts'][-1]},5\n")
    Path("toy.toml").write_text(
        toys.SETTINGS + "[models.value]\n[models.faulty]\nkind = 'toy'\nfails_at = 700"
    )

    ran = spread("days", "--rejects", "copy.csv", "--summary", "-")

    one = agrees("days")
    assert {line for line in one.err.splitlines() if "csv: " in line or "faulty" in line} <= set(
        ran.err.splitlines()
    )
    assert json.loads(ran.out) == json.loads(Path("out/summary.json").read_text())
    assert pl.read_csv("copy.csv").height == len(Path("one.jsonl").read_text().splitlines()) >= 3
    table = estimates()
    late = table.group_by("symbol").agg(pl.col("toy.parameters.<i>late</i>.mean").count())
    assert late.filter(late[:, 1] > 0)["symbol"].to_list() == ["A"]
    assert table.filter(pl.col("tick_size").is_null(), symbol="D")["date"].n_unique() > 1


def test_the_daily_rows_follow_from_the_estimates(spread):
    write(market(3, 400))
    Path("toy.toml").write_text(toys.SETTINGS + "[models.value]")
    spread("days", "--tick-size", 0.01)

    daily, table = pl.read_parquet("out/daily.parquet").sort("symbol", "date"), estimates()
    running = (
        "ts",
        "price",
        "log_score",
        "integrated_variance",
        "toy.log_evidence",
        "log_bayes_factors.counts/toy",
    )
    days = table.group_by("symbol", "date", maintain_order=True).agg(
        pl.col(running).last(), trades=pl.len(), forecasts=pl.col("outcome").count()
    )

    def own(column):
        return pl.col(column) - pl.col(column).shift(fill_value=0).over("symbol")

    expected = days.with_columns(
        own("log_bayes_factors.counts/toy").alias("leads.counts/toy"),
        variance=own("integrated_variance"),
        log_loss=-own("log_score") / pl.col("forecasts"),
    )
    assert expected["variance"].min() > 0
    assert_frame_equal(daily.select(expected.columns), expected, check_dtypes=False, rel_tol=1e-6)
    last = json.loads(Path("out/summary.json").read_text())["symbols"]["C"]["models"]["toy"]["parameters"]
    assert {name: daily[f"toy.parameters.{name}.mean"][-1] for name in last} == {
        name: each["mean"] for name, each in last.items()
    }


def test_quotes_and_sides_carry_over_midnight(spread, agrees):
    trades = toys.tape(600).with_columns(ts=toys.OPEN + 9 * HOUR + pl.int_range(600) * 30 * 10**9)
    quotes = trades[:55:3].select(
        "symbol", pl.col("ts") - 1, bid=pl.col("price") - 0.01, ask=pl.col("price") + 0.03
    )
    write([trades[:60], trades[60:]])  # The first ends at midnight, and so do the quotes.
    quotes.write_csv("quotes.csv")
    Path("toy.toml").write_text("[models.value]\n[models.op.direction]\ncovariates = ['side[1]']")
    flags = ("--quotes", "quotes.csv", "--quote-lag", 2, "--tick-size", 0.01)

    ran = spread("days", *flags)

    unmatched = [line for line in agrees("days", *flags).err.splitlines() if "have no quote" in line]
    assert unmatched[0] in ran.err


@pytest.mark.parametrize(("symbols", "flag"), [(("A", "B"), "B"), (("A",), "NEW")])
def test_one_symbol_is_kept_or_renamed(spread, agrees, symbols, flag):
    days = market(2, symbols=symbols)
    write([days[0].filter(symbol="A"), days[1]])
    spread("days", "--symbol", flag)
    agrees("days", "--symbol", flag)
    assert set(estimates()["symbol"]) == {flag}


def test_a_lobster_book_is_read_with_its_messages(spread, agrees, sample_data):
    Path("days").mkdir()
    for path in (sample_data / "raw").glob("AMZN_*"):
        Path("days", path.name).write_text("".join(path.read_text().splitlines(True)[:3000]))
    Path("toy.toml").write_text("[models.value]")
    spread("days")
    agrees("days")


def test_files_of_two_instruments_under_one_symbol_are_refused(spread):
    (day,) = market(1, 400, ("A",))
    write([day, day.with_columns(pl.col("price") * 2)])
    assert "separate series of prices" in spread("days", status=1).err


@pytest.mark.parametrize(
    "symbols",
    [
        ("0700", "700", "7e2"),
        (
            "BRK/B",
            "..",
            "../../up",
            "brk/b",
            "NULL",
            "__HIVE_DEFAULT_PARTITION__",
            "_a=b%2F",
            "<img src=x>",
            "é" * 128,
        ),
    ],
)
def test_any_symbol_stays_in_the_folder_and_is_read_back_as_it_is(spread, agrees, symbols):
    write(market(2, 400, symbols))
    spread("days", out="deep/out")

    assert sorted(map(str, Path().iterdir())) == ["days", "deep", "toy.toml"]
    assert list(Path("deep").iterdir()) == [Path("deep/out")]
    files = [
        str(path.relative_to("deep/out/estimates")).lower() for path in Path("deep/out/estimates").glob("*/*")
    ]
    assert len(set(files)) == 2 * len(symbols)
    agrees("days", folder="deep/out")
    table = estimates("deep/out")
    assert set(table["symbol"]) == set(symbols)
    by_arrow = pl.DataFrame(pq.read_table("deep/out/estimates"))
    by_duckdb = duckdb.sql("FROM 'deep/out/estimates/*/*.parquet'").pl()
    for other in (by_arrow.with_columns(pl.col("date").cast(pl.String).str.to_date()), by_duckdb):
        assert_frame_equal(other.sort("symbol", "seq"), table, check_exact=True)


def test_the_overview_draws_and_keeps_text_as_text(spread):
    symbols = ("<img src=x onerror=alert(1)>", "0700", "%{y}")
    write(market(3, symbols=symbols))
    Path("toy.toml").write_text(toys.SETTINGS + "[models.value]")
    spread("days", "--tick-size", 0.01, "--report", "copy.html")
    script = """return {
        undrawn: all(".chart").filter((each) => !each.querySelector(".main-svg")).length,
        images: all("main img").length,
        trades: chart("Trades").data[0].y,
        rows: [...chart("Volatility\\n").querySelectorAll(".ytick")].map((each) => each.textContent)
            .filter(Boolean).sort(),
    }"""
    shown = evaluate("copy.html", script)
    assert shown == {"undrawn": 0, "images": 0, "trades": [120] * 3, "rows": sorted(symbols)}


def test_only_what_has_changed_is_computed(spread, agrees, monkeypatch):
    monkeypatch.setattr(plan, "KEPT_EVERY", 2)
    days = market(7, 60, ("A", "B"))
    write(days[:2])
    write([*days[3:6], days[6][:30]], first=3)
    spread("days/0[0-5].csv")

    def computed(*flags):
        before = written()
        spread("days", *flags)
        agrees("days")
        return dates_written_since(before)

    assert computed() == ["01-08"]
    Path("days/03.csv").touch()
    assert computed() == []
    write([days[6][30:]], first=7)
    assert computed() == ["01-08"]
    write([days[2]], first=2)  # From the checkpoint of the second day.
    assert computed() == ["01-04", "01-05", "01-06", "01-07", "01-08"]
    write([days[4].with_columns(pl.col("price") + 0.01 * (pl.col("symbol") == "B"))], first=4)
    before = written()
    assert computed() == ["01-06", "01-07", "01-08"]
    assert {path.name[0] for path, at in written().items() if before[path] != at} == {"B"}
    shutil.rmtree("out/estimates/date=2024-01-08")
    assert computed() == ["01-08"]
    for name in ("06", "07"):
        Path(f"days/{name}.csv").unlink()
    before = written()
    assert "days/06.csv, days/07.csv, no longer among the sources" in spread("days", status=1).err
    assert written() == before
    assert computed("--overwrite") == []


def test_a_file_that_grows_by_a_day_costs_that_day(spread):
    days = market(3)
    write([pl.concat(days[:2])])
    spread("days")
    before = written()
    write([pl.concat(days)])
    spread("days")
    assert dates_written_since(before) == ["01-04"]


def test_changed_settings_are_refused_until_they_may_overwrite(spread, agrees):
    write(market(2))
    spread("days")
    before = written()
    assert (
        "(the setting seed, --hours)" in spread("days", "--seed", 7, "--hours", "01:00-23:00", status=1).err
    )
    Path("toy.toml").write_text(toys.SETTINGS.replace("20", "30"))
    assert "(the setting models)" in spread("days", status=1).err
    assert written() == before
    spread("days", "--symbols", "A", "--overwrite")
    agrees("days", "--symbols", "A")


def test_a_loaded_state_is_carried_on(replay, spread, agrees):
    days = market(3)
    write([days[0], *(day.filter(pl.col("symbol") != "C") for day in days[1:])])
    assert replay("days/00.csv", "--config", "toy.toml", "--save-state", "start").status == 0
    Path("days/00.csv").unlink()
    Path("toy.toml").write_text(toys.SETTINGS.replace("20", "30"))
    spread("days/01.csv", "--load-state", "start")

    assert "starts afresh for A, B;" in spread("days", "--load-state", "start").err
    agrees("days", "--load-state", "start")
    assert len(list(read_states("out/final.state"))) == 3
    assert "(--load-state)" in spread("days", status=1).err
    assert "has already seen" in spread("days", "--load-state", "one", out="again").err


def test_a_bad_file_is_named_and_the_rest_is_done(spread, agrees, cluster):
    days = market(3)
    write(days)
    Path("days/01.csv").write_bytes(b"\x1f\x8b not gzip")
    assert "days/01.csv: the file is damaged" in spread("days", status=1).err
    agrees("days/00.csv", "days/02.csv")
    with pytest.raises(api.IncompleteError) as raised:
        api.replay("days", "out", cluster, settings=load_settings("toy.toml"), quiet=True)
    assert list(raised.value.failures) == ["days/01.csv"]

    write(days)
    assert api.replay(["days"], "out", cluster, settings=load_settings("toy.toml"))["read"] == 360
    agrees("days")


def test_mistakes_are_refused_before_anything_is_written(replay, spread):
    write(market(1))
    Path("mine/estimates").mkdir(parents=True)
    assert "already has estimates" in spread("days", out="mine", status=1).err
    assert "is a folder such as" in spread("days", out="x.parquet", status=1).err
    assert "standard input" in spread("-", status=1).err
    assert "use --from and --to" in spread("days", "--limit", 5, status=1).err
    assert "also being read" in spread("days", "--rejects", "days/00.csv", status=1).err
    assert "needs --out" in replay("days", "--cluster", "local").err
    assert "a folder needs --cluster" in replay("days", "--out", "out/").err
    assert sorted(map(str, Path().rglob("*"))) == [
        "days",
        "days/00.csv",
        "mine",
        "mine/estimates",
        "toy.toml",
    ]


def test_results_among_the_sources_are_not_read_as_trades(spread):
    write(market(1))
    spread("days", out="days")
    assert "computing 0 symbol-day" in spread("days", out="days").err


def test_one_run_at_a_time_holds_a_folder(spread, monkeypatch):
    monkeypatch.setattr(lease, "RENEWAL_SECONDS", 0.02)
    write(market(1))
    folder = Folder(Path("out").absolute())
    with lease.holding(folder, print):
        assert "another run is writing" in spread("days", status=1).err
    # A run on another machine, which has stopped renewing, and a task of it that is still going.
    folder.save(f"{LEASES}/1", lease.Lease("elsewhere", 1, 0.0))
    assert "elsewhere" in spread("days").err
    with pytest.raises(lease.RunError, match="taken over"):
        Folder(folder.root, f"{LEASES}/1").save("late", 1)
    assert not Path("out/late").exists()


def test_a_live_run_on_another_machine_keeps_its_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "RENEWAL_SECONDS", 0.2)
    with lease.holding(Folder(tmp_path), print) as held:
        monkeypatch.setattr("socket.gethostname", lambda: "elsewhere")
        with pytest.raises(lease.RunError, match="another run"), lease.holding(Folder(tmp_path), print):
            pass
        held.check_lease()


def test_a_file_that_is_being_written_is_not_among_the_estimates(tmp_path):
    with Folder(tmp_path).writing("estimates/date=2024-01-02/A.parquet") as draft:
        draft.write_bytes(b"whole")
        assert [path.name for path in tmp_path.iterdir()] == ["_work"]
    assert [path.read_bytes() for path in tmp_path.glob("estimates/*/*")] == [b"whole"]


def test_a_worker_of_another_release_is_refused(spread, cluster):
    def become(release):
        tasks.RELEASE, before = release, tasks.RELEASE
        return before

    write(market(1))
    worker = min(cluster.nthreads())
    before = cluster.run(become, "0.0.1", workers=[worker])[worker]
    try:
        assert f"the worker {worker} has streamfilter 0.0.1" in spread("days", status=1).err
        late = cluster.submit(tasks.perform, before, b"", workers=[worker]).result()
    finally:
        cluster.run(become, before, workers=[worker])
    assert late.ends_run
    assert not Path("out/estimates").exists()


def test_sources_and_outputs_may_be_in_an_object_store(replay, spread, agrees, store):
    days = market(2)
    write(days)
    store.mkdir("market")
    store.put("days/00.csv", "market/days/00.csv")
    store.pipe("market/days/README.md", b"")
    said = spread("s3://market/days/", out="s3://market/out/").err
    store.put("days/01.csv", "market/days/01.csv")
    said += (added := spread("s3://market/days/*.csv", out="s3://market/out").err)

    assert "computing 3 symbol-day(s)" in added
    store.get("market/out", "out", recursive=True)
    said += agrees("s3://market/days").err
    stored = b"".join(path.read_bytes() for path in Path("out").rglob("*") if path.is_file())
    assert [each for each in (KEY, SECRET) if each in said or each.encode() in stored] == []


def test_one_process_reads_and_writes_urls(toy, replay, store):
    store.mkdir("desk")
    assert replay("convert", "day.csv", "--out", "s3://desk/day.parquet").status == 0
    names = {"--out": "e.parquet", "--summary": "s.json", "--rejects": "r.csv", "--save-state": "state"}
    toy(
        "s3://desk/day.parquet",
        *(each for flag, name in names.items() for each in (flag, f"s3://desk/{name}")),
    )
    toy(f"file://{Path('day.csv').absolute()}", *(each for pair in names.items() for each in pair))

    assert sorted(store.ls("desk")) == sorted(f"desk/{name}" for name in (*names.values(), "day.parquet"))
    assert [name for name in names.values() if store.cat(f"desk/{name}") != Path(name).read_bytes()] == []
    assert "carrying on from s3://desk/state" in toy("day.csv", "--load-state", "s3://desk/state").err
    signed = store.sign("desk/day.parquet")
    said = (
        toy(signed, "--rejects", "r.csv", "--report", "page.html").err
        + replay(signed.replace("day", "no")).err
    )
    assert KEY in signed
    assert KEY not in said + Path("page.html").read_text()
    for arguments, message in {
        ("s3://desk/none.csv",): "s3://desk/none.csv: no such file",
        ("day.csv", "--out", "s3://nowhere/e.csv"): "cannot write s3://nowhere/e.csv",
        ("day.csv", "--load-state", "s3://desk/s.json"): "s3://desk/s.json is not a file of states",
        ("s3://desk/day.parquet", "--out", "s3://desk/day.parquet"): "is also being read",
        (f"s3://{KEY}:{SECRET}@desk/day.parquet",): "must not hold a password",
    }.items():
        ran = replay(*arguments)
        assert (ran.status, message in ran.err, SECRET in ran.err) == (1, True, False), ran.err


def test_a_fit_is_that_of_one_process(replay, spread):
    days = market(2, 500, ("B", "A"))
    write([days[0], pl.concat([days[1], days[1][-9:].with_columns(symbol=pl.lit("FEW"))])])
    Path("toy.toml").write_text("bins = [1, 3]\n[models.op.direction]\ncovariates = ['sign[1]']")
    flags = ("fit", "days", "--model", "op", "--chains", 2, "--iterations", 200, "--tick-size", 0.01)
    assert replay(*flags, "--config", "toy.toml", "--out", "one.json").status == 0

    assert "FEW: not fitted" in spread(*flags).err
    before = {path: path.stat().st_mtime_ns for path in Path("out/_work/fits").iterdir()}
    spread(*flags)
    spread(*flags, out="file.json")

    assert Path("out/fit.json").read_text() == Path("file.json").read_text() == Path("one.json").read_text()
    assert {path: path.stat().st_mtime_ns for path in before} == before
    assert not Path("file.json.work").exists()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_a_killed_client_and_a_killed_worker_change_no_number(spread, agrees, cluster):
    write(market(20, 60))
    command = [
        "replay",
        "days",
        "--config",
        "toy.toml",
        "--cluster",
        cluster.scheduler.address,
        "--out",
        "out",
    ]
    with subprocess.Popen(
        [sys.executable, "-m", *command], env=os.environ | {"PYTHONPATH": str(ROOT)}
    ) as client:
        wait_for(lambda: client.poll() is not None or len(written()) >= 12)
        client.kill()
    assert not Path("out/summary.json").exists()
    done = {path: at for path, at in written().items() if path.parent.name == "date=2024-01-02"}
    victim = min(cluster.run(os.getpid).values())

    def kill_worker():
        wait_for(lambda: len(list(Path("out/estimates").glob("*/*.parquet"))) >= 30)
        os.kill(victim, signal.SIGKILL)

    killer = threading.Thread(target=kill_worker)
    killer.start()
    ran = spread("days")
    killer.join()

    assert "were done before" in ran.err
    assert done.items() & written().items()
    agrees("days")
    cluster.wait_for_workers(2)
    assert victim not in cluster.run(os.getpid).values()


def test_a_symbol_that_kills_its_workers_stops_no_other(spread, cluster, monkeypatch):
    monkeypatch.setattr(cluster.cluster.scheduler, "allowed_failures", 0)  # Each new worker takes seconds.
    days = market(3)
    write(days)
    dies_at = days[0].filter(symbol="B").height + 5
    Path("toy.toml").write_text(toys.SETTINGS + f"[symbols.B.models.toy]\ndies_at = {dies_at}")

    assert (
        "B: stopped at 2024-01-03: each worker that tried it died"
        in spread("days", "--tick-size", 0.01, status=1).err
    )

    assert dict(estimates().group_by("symbol").agg(pl.col("date").n_unique()).rows()) == {
        "A": 3,
        "B": 1,
        "C": 3,
    }
    assert list(json.loads(Path("out/summary.json").read_text())["failed"]) == ["B"]
