"""The present format of a snapshot, as the code declares it.

    python -m tests.support.declarations

records it for a new `FORMAT_VERSION`.
"""

import json
from pathlib import Path

from streamfilter import load_settings
from streamfilter.config.loading import presets
from streamfilter.engine.bar_scores import BarScores
from streamfilter.engine.model_set import MEMBER_LAYOUT, SET_LAYOUT
from streamfilter.engine.scoreboard import scoreboard_layout
from streamfilter.engine.symbol import SYMBOL_LAYOUT, SymbolEngine
from streamfilter.state.layout import describe
from streamfilter.state.migrations import FORMAT_VERSION

RECORD = Path(__file__).parents[1] / "state" / "formats" / f"{FORMAT_VERSION}.json"
# What no preset has.
_OTHERS = {
    "moving": {"kind": "fm", "volatility_states": 3, "intensity": "volatility", "clustering": [5, 10]},
    "own": {"kind": "fm", "fixed": {"mu": 0.0, "tau": 0.0}, "lattice": {"sigma": [0.1], "rho": [0.1, 0.2]}},
    "quadrature": {"kind": "aop", "filter": "quadrature"},
}


def declarations():
    """Return each part's declaration by its name. Other default bins would change the format too."""
    configurations = {preset: load_settings(preset=preset) for preset in presets()}
    engines = {
        name: SymbolEngine("X", settings.for_symbol("X"), None)
        for name, settings in (configurations | {"other": load_settings(models=_OTHERS)}).items()
    }
    layouts = {
        "symbol": SYMBOL_LAYOUT,
        "tape": engines["default"].tape.layout(),
        "models": SET_LAYOUT,
        "member": MEMBER_LAYOUT,
        "scoreboard of 6 models": scoreboard_layout(6, 7),
        "scores of bars of 5": BarScores(5).layout(),
    }
    for preset, engine in engines.items():
        layouts |= {f"{preset}/{name}": each.model.layout() for name, each in engine.models.members.items()}
    bins = {name: list(settings.bins) for name, settings in configurations.items()}
    return {"bins": bins} | {name: describe(layout) for name, layout in layouts.items()}


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(part)}" for name, part in declarations().items())
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    with RECORD.open("x") as file:  # a released format's record must not change
        file.write(text)
