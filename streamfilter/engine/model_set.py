"""The models of one symbol: starting, resuming, freezing and restarting them."""

from __future__ import annotations

import math
import pickle
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np

from streamfilter.config.defaults import added_by_default, default_table, settings_to_resume
from streamfilter.config.settings import SymbolSettings
from streamfilter.engine.bar_scores import BarScores
from streamfilter.engine.freezing import FREEZE_FIELD, Freeze, FrozenModel, freeze_of
from streamfilter.engine.member import Member
from streamfilter.engine.page import Page
from streamfilter.engine.scoreboard import Scoreboard, scoreboard_layout
from streamfilter.engine.sheet import Form, TrackForm
from streamfilter.errors import MisfitSnapshotError
from streamfilter.models.base import Context, Model, ModelSettings, SharedPart
from streamfilter.numerics.compile import Floats
from streamfilter.state.layout import COUNT, FLAG, TABLE, Array, OrNone, State, UpTo, read_fields

# A faulty model restarts at a multiple of this seq, so that the batch size cannot decide when.
RESTART_EVERY = 1000

SET_LAYOUT = {
    "bins": Array(np.int64, edge=UpTo()),
    "members": TABLE,
    "scoreboard": TABLE,
    "bar_scores": TABLE,
}
MEMBER_LAYOUT = {
    "settings": TABLE,
    "defaults": TABLE,
    "since": COUNT,
    "faulty": FLAG,
    "state": OrNone(TABLE),
    "freeze": FREEZE_FIELD,
}


class ModelSet:
    """Models, their shared parts and their scoreboard, either new or from what `save` returned at `seq`."""

    def __init__(
        self, symbol: str, settings: SymbolSettings, bins: tuple[int, ...], saved: Any = None, seq: int = 0
    ) -> None:
        chosen_bins = bins if settings.bins == "auto" else None
        self.symbol, self.settings = symbol, (settings := msgspec.structs.replace(settings, bins=bins))
        self._bins, self._outcomes = bins, 2 * len(bins) + 1
        self._history_bytes = settings.history_bytes()
        self._pool: list[SharedPart] = []
        saved = saved if saved is None else read_fields(SET_LAYOUT, saved, {})
        stored = saved["members"] if saved and tuple(saved["bins"]) == self._bins else {}
        self.members: dict[str, Member] = {}
        resumed: list[str] = []
        for name in settings.models:
            with MisfitSnapshotError.at(name):
                member = self._resume(name, stored[name]) if name in stored else None
            self.members[name] = member or self._start(name, seq)
            resumed += [name] if member else []
        # A model that joins with an upgrade has lost nothing, and was not the user's doing.
        gained = added_by_default(stored, settings.models) if stored else set()
        self.started_afresh = [name for name in self.members if name not in resumed and name not in gained]
        self._start_scores()
        names = list(self.members)
        self.pairs = tuple(f"{names[a]}/{names[b]}" for a, b in self.scoreboard.pairs)
        tracks = tuple(_track_form(name, member.model) for name, member in self.members.items())
        self.form = Form(tracks, self.pairs, self._outcomes, settings.horizons, chosen_bins)
        if saved:
            self._inherit_scores(saved, resumed)
        if not settings.frozen and any(each.freeze for each in self.members.values()):
            self._thaw()

    def _build(
        self, name: str, own: ModelSettings, pool: list[SharedPart], freeze: Freeze | None = None
    ) -> Model:
        place = (name, self.symbol, self.settings.seed, self._bins)
        horizons = self.settings.horizons
        if freeze and (pinned := freeze.pinned(own, self._bins)):
            # Forgetting would loosen the pins, and there is nothing to learn from a history.
            return FrozenModel(pinned.build(Context(*place, math.inf, pool, 0, horizons)), freeze.values)
        return own.build(Context(*place, self.settings.memory, pool, self._history_bytes, horizons))

    def _start(self, name: str, seq: int) -> Member:
        own = self.settings.models[name]
        return Member(self._build(name, own, self._pool), own, default_table(type(own)), seq)

    def _resume(self, name: str, stored: Any) -> Member | None:
        """Return a stored model, unless the user has changed its settings."""
        entry = read_fields(MEMBER_LAYOUT, stored, {})
        own = settings_to_resume(name, entry["settings"], entry["defaults"], self.settings.models[name])
        if own is None:
            return None
        model = self._build(name, own, self._pool, entry["freeze"])
        if not entry["faulty"]:
            model.load(entry["state"])
        return Member(model, own, entry["defaults"], entry["since"], entry["faulty"], entry["freeze"])

    def _start_scores(self) -> None:
        models = {name: each.model for name, each in self.members.items()}
        self.scoreboard = Scoreboard(list(models.values()), self._outcomes)
        self.bar_scores = {
            name: BarScores(model.bar_size) for name, model in models.items() if model.bar_size
        }

    def _inherit_scores(self, saved: State, kept: list[str]) -> None:
        former = list(saved["members"])
        with MisfitSnapshotError.at("scoreboard"):
            scores = read_fields(
                scoreboard_layout(len(former), 2 * len(saved["bins"]) + 1), saved["scoreboard"], {}
            )
        self.scoreboard.inherit(scores, {list(self.members).index(name): former.index(name) for name in kept})
        for name in self.bar_scores.keys() & saved["bar_scores"].keys() & set(kept):
            with MisfitSnapshotError.at(f"bar_scores.{name}"):
                self.bar_scores[name].load(saved["bar_scores"][name])

    def recall(self, earlier: Any, wanted: Collection[str]) -> list[str]:
        """Put back the wanted models that an earlier state has under their present settings."""
        earlier = read_fields(SET_LAYOUT, earlier, {})
        stored = earlier["members"] if tuple(earlier["bins"]) == self._bins else {}
        others = self.copy_states(
            name for name, member in self.members.items() if name not in wanted and not member.faulty
        )
        recalled = []
        for name in (name for name in wanted if name in stored):
            if member := self._resume(name, stored[name]):
                self.members[name] = member
                recalled.append(name)
        if not recalled:
            return []
        for name, state in others.items():  # a part that they share stays as up to date as they have it
            self.members[name].model.load(pickle.loads(state))
        scoreboard, bar_scores = self.scoreboard, self.bar_scores
        self._start_scores()
        unbroken = [
            name for name, each in self.members.items() if stored.get(name, {}).get("since") == each.since
        ]
        self._inherit_scores(earlier, unbroken)
        scoreboard.adopt(self.scoreboard, [list(self.members).index(name) for name in recalled])
        bar_scores |= {name: each for name, each in self.bar_scores.items() if name in recalled}
        self.scoreboard, self.bar_scores = scoreboard, bar_scores
        if not self.settings.frozen and any(each.freeze for each in self.members.values()):
            self._thaw()
        return recalled

    def copy_states(self, names: Iterable[str]) -> dict[str, bytes]:
        """Return these models' states as pickles, which must never leave memory."""
        states = {}
        for name in names:
            with suppress(Exception):  # a model may have nothing to save before its first trade
                states[name] = pickle.dumps(self.members[name].model.save(), pickle.HIGHEST_PROTOCOL)
        return states

    def freeze_if_asked(self, seq: int, price: float) -> None:
        """Under the setting `frozen`, hold the parameters that are not yet held, from this trade on."""
        if not self.settings.frozen:
            return
        learning = {name: each for name, each in self.members.items() if not each.freeze}
        for name, member in learning.items():
            has_learnt = member.since < seq and not member.faulty
            member.freeze = freeze_of(
                member.model if has_learnt else None, member.settings, self._bins, price
            )
            if member.freeze.values:
                self._replace_model(name)
        if len(learning) == len(self.members):
            self._score_again()

    def _thaw(self) -> None:
        """Let each model learn again from where it was frozen."""
        for name, member in self.members.items():
            freeze, member.freeze = member.freeze, None
            if freeze and freeze.values:
                self._replace_model(name)
            if freeze and freeze.learnt is not None:
                with MisfitSnapshotError.at(f"{name}.freeze.learnt"):
                    member.model.load(freeze.learnt)
        self._score_again()

    def _score_again(self) -> None:
        """Keep the scores of frozen models apart from those of learning ones."""
        has_sizes = self.scoreboard.has_sizes
        self._start_scores()
        self.scoreboard.has_sizes = has_sizes

    def _replace_model(self, name: str) -> None:
        member = self.members[name]
        for entry in self._pool:
            entry.users.discard(name)
        self._pool[:] = [entry for entry in self._pool if entry.users]
        member.model, member.faulty = self._build(name, member.settings, self._pool, member.freeze), False

    def save(self) -> State:
        """Return the state, with the settings that made each model."""
        members = {
            name: {
                "settings": msgspec.to_builtins(member.settings),
                "defaults": member.defaults,
                "since": member.since,
                "faulty": member.faulty,
                "state": None if member.faulty else member.model.save(),
                "freeze": FREEZE_FIELD.save(member.freeze),
            }
            for name, member in self.members.items()
        }
        return {
            "bins": np.array(self._bins, dtype=np.int64),
            "members": members,
            "scoreboard": self.scoreboard.save(),
            "bar_scores": {name: each.save() for name, each in self.bar_scores.items()},
        }

    @property
    def suits_lane(self) -> bool:
        """Whether all the models are sound and settled, and those that share a part are run alike."""
        if any(each.faulty or (self.settings.frozen and not each.freeze) for each in self.members.values()):
            return False
        # A part's users need not be members: a plug-in may build models within it, under other names.
        compiled = {name for name, member in self.members.items() if member.compiled}
        return all(entry.users <= compiled or entry.users.isdisjoint(compiled) for entry in self._pool)

    def blank_pages(self, room: Floats) -> tuple[list[Floats], list[Page]]:
        """Return the form's arrays within `room`, and each model's page of them."""
        arrays = self.form.carve(room)
        sheet, tracks = self.form.name(arrays, {})
        sheet.since[:] = [member.since for member in self.members.values()]
        pages = [Page(sheet, column, track) for column, track in enumerate(tracks)]
        for page in pages:
            page.blank()
        return arrays, pages

    def score_bars(self, pages: Sequence[Page], first_row: int) -> None:
        """Score the forecasts of whole bars, from this row on."""
        for _, _, track in pages:
            if track.bar_forecast is not None and track.bar_change is not None:
                self.bar_scores[track.name].score(
                    track.bar_forecast[first_row:], track.bar_change[first_row:]
                )

    def build_apart(self, name: str) -> Model:
        """Return a model as it was before any trade, sharing nothing with the others."""
        return self._build(name, self.members[name].settings, [], self.members[name].freeze)

    def restart_faulty(self, seq: int) -> None:
        """Start the faulty models afresh."""
        faulty = [name for name, member in self.members.items() if member.faulty]
        self._pool[:] = [entry for entry in self._pool if entry.users.difference(faulty)]
        for name in faulty:
            former = self.members[name]
            if former.freeze and former.freeze.values:
                former.since = seq
                self._replace_model(name)
            else:
                self.members[name] = self._start(name, seq)
                self.members[name].freeze = former.freeze


def _track_form(name: str, model: Model) -> TrackForm:
    return TrackForm(name, model.observes, tuple(model.state_names), model.bar_size, model.gives_valuation)
