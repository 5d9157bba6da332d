from pathlib import Path

ROWS = "".join(
    f"AB,2024-01-02T09:30:{at:02}Z,{'Trade' if at % 10 else 'Settle'},{20 + at % 7 * 0.05:.2f},[red]\x1b\n"
    for at in range(60)
)


def test_inspect_shows_how_a_file_will_be_read(replay):
    Path("day.csv").write_text("Ticker,Time,Type,Last,Remark\n" + ROWS)
    status, out, _ = replay("inspect", "day.csv")
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert status == 0
    for expected in (
        "Last price 20.00",
        r"Remark unused [red]\x1b",
        "Type Trade trade 54",
        "Type Settle left out 6",
        "AB 54 2024-01-02T09:30:01Z 2024-01-02T09:30:59Z 20 to 20.3 0.05",
        "AB 2024-01-02T09:30:01Z 20.05",
    ):
        assert expected in lines


def test_inspect_shows_the_columns_of_a_file_that_is_refused(replay):
    Path("day.csv").write_text("Time,Price\n09:30:00,20\n")
    status, out, err = replay("inspect", "day.csv")
    assert (status, "--date" in err) == (1, True)
    assert ["Price", "price", "20"] in [line.split() for line in out.splitlines()]
