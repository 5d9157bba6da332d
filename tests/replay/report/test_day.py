from pathlib import Path

import numpy as np
import polars as pl

from replay.report.day import MAX_SYMBOL_VIEWS
from tests.support import toys
from tests.support.browser import evaluate

PANELS = {
    "Trades, and the filtered value with its 95% band",
    "Cumulative log score against a baseline",
    "Running lead in each pair",
    "toy: volatility",
    "Will the price move?",
    "no_change",
    "<i>late</i>",
    "Effective share of the particles",
    "Drift that was not followed",
    "Share of the trades",
}


def test_every_panel_draws_offline_and_the_timelines_zoom_together(toy):
    day = toys.tape(30_000, ["A"])
    day = day.with_columns(ts=day["ts"] + (np.arange(30_000) >= 20_000) * 86_400 * 10**9)
    day.write_csv("day.csv")
    toy("day.csv", "--report", "day.html", "--tz", "America/New_York")
    seen = evaluate(
        "day.html",
        """
        const drawn = all("figure").filter((each) => each.querySelector(".trace path[d]"));
        const { x, y } = chart("Trades, and").data[0];
        const titles = drawn.map((each) => each.querySelector("h3").textContent);
        const seen = { titles, charts: all(".chart").length };
        Object.assign(seen, { first: x[0], low: Math.min(...y), high: Math.max(...y), points: y.length });
        seen.ticks = chart("Trades, and").layout.xaxis.ticktext;
        const hour = ["2024-01-02 10:00", "2024-01-02 11:00"];
        await Plotly.relayout(chart("Trades, and"), { "xaxis.range": hour });
        await settled();
        seen.zoomed = chart("Running lead").layout.xaxis.range;
        for (const type of ["mousedown", "mouseup", "mousedown", "mouseup"]) {
          const target = chart("Trades, and").querySelector(".nsewdrag");
          const { x: left, y: top } = target.getBoundingClientRect();
          const at = { bubbles: true, buttons: 1, clientX: left + 50, clientY: top + 50 };
          target.dispatchEvent(new MouseEvent(type, at));
        }
        await settled();
        seen.doubleClicked = chart("Running lead").layout.xaxis.range;
        Object.assign(all("select")[0], { value: "trades" }).dispatchEvent(new Event("change"));
        await settled();
        return { ...seen, byTrade: chart("Running lead").layout.xaxis.range };
        """,
    )
    assert set(seen["titles"]) >= PANELS
    assert len(seen["titles"]) == seen["charts"]
    assert (seen["low"], seen["high"]) == (day["price"].min(), day["price"].max())
    assert seen["points"] <= 6001
    assert seen["first"] == "2024-01-02 09:30:00.000"
    assert {"10:00<br>2 Jan", "16:00<br>3 Jan"} <= set(seen["ticks"])
    assert seen["zoomed"] == ["2024-01-02 10:00", "2024-01-02 11:00"]
    assert seen["doubleClicked"][0].startswith("2024-01-02 09:30")
    assert seen["byTrade"] == [0, 29_999]


def test_symbols_stay_text_and_many_of_them_keep_the_page_small(toy):
    odd = ["<b>", "</script><img src=x>", "{{ 7 * 7 }}"]
    lone = pl.DataFrame({"symbol": ["lone"], "ts": [toys.OPEN], "price": [1.0]})
    pl.concat([lone, toys.tape(20_000, [*odd, *(f"S{n}" for n in range(60))])]).write_csv("<u>.csv")
    toy("<u>.csv", "--report", "day.html")
    seen = evaluate(
        "day.html",
        """
        const rows = all("tbody tr td:first-child").map((each) => each.textContent);
        const seen = { rows, views: all("nav a").length };
        all("td a").find((each) => each.textContent === "<b>").click();
        await settled();
        const shown = all('nav [aria-current="true"]')[0].textContent;
        return { ...seen, shown, lines: all(".js-line").length, markup: all("b, img, u").length };
        """,
    )
    assert {*odd, "lone"} <= set(seen["rows"])
    assert (seen["views"], seen["shown"], seen["markup"]) == (MAX_SYMBOL_VIEWS + 1, "<b>", 0)
    assert seen["lines"] > 0
    assert Path("day.html").stat().st_size < 10_000_000


def test_a_day_of_one_trade_still_has_a_page(toy):
    toy("day.csv", "--report", "bare.html", "--limit", 1)
    toy("day.csv", "--report", "modelled.html", "--limit", 1, "--tick-size", 0.01)
    assert "give --tick-size" in Path("bare.html").read_text(encoding="utf-8")
    assert evaluate("modelled.html", 'return chart("Trades").data[0].y.length') == 1
