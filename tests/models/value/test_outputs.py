"""Where a user of the service meets the value and the volatility."""

from streamfilter import Engine, load_settings
from streamfilter.service.tail import table_of
from tests.support.markets import Market, trade
from tests.support.streams import part


def test_tail_shows_them_once_they_are_known():
    engine = Engine(load_settings(models={"value": {}}, tick_size=0.01))
    first, *_, last = engine.process(part(trade(Market(days=1)), 0, 200)).estimates()
    table = table_of({"first": first, "last": last}, height=40)
    shown = {str(column.header): [str(cell) for cell in column.cells] for column in table.columns}
    assert shown["value"][0] == f"{last.value.mean:.7g}"
    assert shown["sd 300s"] == [f"{last.volatility['300']:.3g}", ""]
