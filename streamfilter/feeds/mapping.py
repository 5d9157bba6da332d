"""The `input_format` setting: a vendor's name, or the user's own description of a message."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from streamfilter.errors import nearest
from streamfilter.messages import Tick

Vendor = Literal["binance", "coinbase", "polygon", "alpaca", "cryptofeed"]


class FieldMapping(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """Where a message keeps a tick's fields, and what its codes mean."""

    like: Annotated[Vendor | None, Meta(description="A vendor whose description this one changes")] = None
    fields: Annotated[
        dict[str, str], Meta(description='The message\'s name for each field of a tick, or "" for none')
    ] = {}
    time_unit: Annotated[
        Literal["s", "ms", "us", "ns"] | None, Meta(description="Of a numeric time; otherwise its size tells")
    ] = None
    sides: Annotated[
        dict[str, Literal["buy", "sell", "none"]],
        Meta(description="The aggressor for each value of the side"),
    ] = {}
    trades: Annotated[
        dict[str, list[str | int | bool]],
        Meta(description="The values that each of these fields has in a trade"),
    ] = {}
    price_scale: Annotated[
        float, Meta(ge=1e-18, le=1e18, description="What prices and quotes are divided by")
    ] = 1.0

    def __post_init__(self) -> None:
        for field, name in self.fields.items():
            if field not in Tick.__struct_fields__:
                raise ValueError(f"a tick has no field {field!r}; {nearest(field, Tick.__struct_fields__)}")
            if not name and field in ("symbol", "ts", "price"):
                raise ValueError(f"a tick cannot do without its {field}")
        if not all(self.trades.values()):
            raise ValueError("each field of trades needs a value that means a trade")


InputFormat = Literal["ticks", Vendor] | FieldMapping
