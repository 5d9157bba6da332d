"""The models of one symbol, run side by side so that a fault in one does not touch the others.

A fault must fall on the same trade whatever the size of the batch. A model that raises in a run of trades
does not say at which, and its answers to those before are lost. So its state is copied beforehand, and the
copy then takes that run one trade at a time.
"""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamfilter.config.defaults import added_by_default, default_table, settings_to_resume
from streamfilter.config.settings import SymbolSettings
from streamfilter.engine.bar_scores import BarScores
from streamfilter.engine.freezing import FREEZE_FIELD, Freeze, FrozenModel, freeze_of
from streamfilter.engine.member import Member, Page, rounded_parameters
from streamfilter.engine.results import Fault, ModelTrack, Result
from streamfilter.engine.scoreboard import Scoreboard, Sheet, scoreboard_layout
from streamfilter.errors import MisfitSnapshotError
from streamfilter.models.base import Context, Model, ModelSettings, SharedPart
from streamfilter.models.valuation import FIRST_VOLATILITY
from streamfilter.state.layout import COUNT, FLAG, TABLE, Array, OrNone, State, UpTo, read_fields
from streamfilter.tape.trades import Trades

# A faulty model restarts at a multiple of this seq, so that the batch size cannot decide when.
RESTART_EVERY = 1000
_SHORTEST_COPIED = 4  # fewer trades cost less one at a time than the copy would

Timer = Callable[[], float]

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


class _Stretch(NamedTuple):
    """Trades among which no model restarts, and the models' states before them."""

    trades: Trades
    states: dict[str, bytes]


class ModelSet:
    """Models, their shared parts and their scoreboard, either new or from what `save` returned at `seq`."""

    def __init__(
        self, symbol: str, settings: SymbolSettings, timer: Timer | None, saved: Any = None, seq: int = 0
    ) -> None:
        self._symbol, self._settings, self._timer = symbol, settings, timer
        self._bins, self._outcomes = settings.edges, 2 * len(settings.edges) + 1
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
        if saved:
            self._inherit_scores(saved, resumed)
        if not settings.frozen and any(each.freeze for each in self.members.values()):
            self._thaw()

    def _build(
        self, name: str, own: ModelSettings, pool: list[SharedPart], freeze: Freeze | None = None
    ) -> Model:
        place = (name, self._symbol, self._settings.seed, self._bins)
        horizons = self._settings.horizons
        if freeze and (pinned := freeze.pinned(own, self._bins)):
            # Forgetting would loosen the pins, and there is nothing to learn from a history.
            return FrozenModel(pinned.build(Context(*place, math.inf, pool, 0, horizons)), freeze.values)
        return own.build(Context(*place, self._settings.memory, pool, self._history_bytes, horizons))

    def _start(self, name: str, seq: int) -> Member:
        own = self._settings.models[name]
        return Member(self._build(name, own, self._pool), own, default_table(type(own)), seq)

    def _resume(self, name: str, stored: Any) -> Member | None:
        """Return a stored model, unless the user has changed its settings."""
        entry = read_fields(MEMBER_LAYOUT, stored, {})
        own = settings_to_resume(name, entry["settings"], entry["defaults"], self._settings.models[name])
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
        others = {name: state for name, state in self._copy_states().items() if name not in wanted}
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
        if not self._settings.frozen and any(each.freeze for each in self.members.values()):
            self._thaw()
        return recalled

    def _freeze(self, seq: int, price: float) -> None:
        """Hold the parameters of the models that are not yet frozen, from this trade on."""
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

    def update(
        self, runs: list[Trades], published: int, result: Result
    ) -> tuple[Sheet, tuple[ModelTrack, ...]]:
        """Learn from all the trades, and return the numbers of the last `published`."""
        first_seq = runs[0].first_seq
        if self._settings.frozen:
            self._freeze(first_seq, float(runs[0].price[0]))
        sheet, tracks = self._blank_pages(runs)
        pages = [Page(sheet, column, track, first_seq) for column, track in enumerate(tracks)]
        for trades in (each for run in runs for each in _cut(run, RESTART_EVERY, 0)):
            if trades.first_seq % RESTART_EVERY == 0:
                self._restart_faulty(trades.first_seq)
            sheet.since[trades.first_seq - first_seq :] = [each.since for each in self.members.values()]
            stretch = _Stretch(trades, self._copy_states() if len(trades) >= _SHORTEST_COPIED else {})
            # Parameters are read between pieces.
            every = self._settings.parameters_every if len(trades) >= _SHORTEST_COPIED else 1
            for piece in _cut(trades, every, 1):
                for page, member in zip(pages, self.members.values(), strict=True):
                    if not member.faulty:
                        self._run_contained(member, piece, page, stretch, result)
        unpublished = len(sheet.outcome) - published
        self.scoreboard.score(sheet, runs, unpublished)
        if unpublished:
            sheet = Sheet(*(column[unpublished:] for column in sheet))  # type: ignore[arg-type]
        for track in tracks:
            track.state = track.state[unpublished:] if unpublished else track.state
            if unpublished and track.valuation is not None:
                track.valuation = track.valuation[unpublished:]
            if track.bar_forecast is not None and track.bar_change is not None:
                track.bar_forecast, track.bar_change = (
                    track.bar_forecast[unpublished:],
                    track.bar_change[unpublished:],
                )
                self.bar_scores[track.name].score(track.bar_forecast, track.bar_change)
        return sheet, tracks

    def _blank_pages(self, runs: list[Trades]) -> tuple[Sheet, tuple[ModelTrack, ...]]:
        """Return arrays that hold what is published for a faulty model."""
        count, models = sum(map(len, runs)), len(self.members)
        sheet = Sheet(
            outcome=np.concatenate([run.outcome for run in runs]),
            opens_session=np.concatenate([run.opens_session for run in runs]),
            forecast=np.ones((count, models + 1, self._outcomes)),
            log_score=np.empty((count, models + 1)),
            log_evidence=np.full((count, models), np.nan),
            since=np.empty((count, models), dtype=np.int64),
            log_bayes_factors=np.empty((count, len(self.pairs))),
            log_evidence_error=np.full((count, models), np.nan),
        )
        tracks = []
        for name, member in self.members.items():
            model, changes = member.model, 2 * member.model.bar_size + 1
            bars = (
                (np.full((count, changes), 1 / changes), np.full(count, np.nan))
                if model.bar_size
                else (None, None)
            )
            state = np.full((count, len(model.state_names), 2), np.nan)
            tracks.append(ModelTrack(name, model.observes, model.state_names, state, *bars))
            if model.gives_valuation:
                tracks[-1].valuation = np.full(
                    (count, FIRST_VOLATILITY + len(self._settings.horizons)), np.nan
                )
        return sheet, tuple(tracks)

    def _copy_states(self) -> dict[str, bytes]:
        states = {}
        for name, member in self.members.items():
            # A model that cannot be saved yet is taken again from its start. These bytes never leave memory.
            with suppress(Exception):
                states[name] = pickle.dumps(member.model.save(), pickle.HIGHEST_PROTOCOL)
        return states

    def _run_contained(
        self, member: Member, piece: Trades, page: Page, stretch: _Stretch, result: Result
    ) -> None:
        name, started = page.track.name, self._timer() if self._timer else 0.0
        failure = self._attempt(member.model, piece, page)
        if failure and failure.seq is None:
            failure = self._locate(member, piece, page, stretch) or failure
        if failure:
            member.faulty = True
            seq = piece.first_seq + len(piece) - 1 if failure.seq is None else failure.seq
            result.faults.append(Fault(self._symbol, name, seq, failure.detail))
        if self._timer:
            result.model_seconds[name] = result.model_seconds.get(name, 0.0) + self._timer() - started

    def _attempt(self, model: Model, piece: Trades, page: Page) -> _Failure | None:
        last_seq = piece.first_seq + len(piece) - 1
        at = last_seq if len(piece) == 1 else None
        try:
            sound = page.write(model, piece)
            at = min(piece.first_seq + sound, last_seq)
            if sound < len(piece):
                raise ValueError("a result is not a finite number")
            if last_seq % self._settings.parameters_every == 0:
                page.track.parameters[last_seq] = rounded_parameters(model)
                page.track.health[last_seq] = model.health()
        except Exception as error:
            return _Failure(at, f"{type(error).__name__}: {error}")
        return None

    def _locate(self, member: Member, piece: Trades, page: Page, stretch: _Stretch) -> _Failure | None:
        """Take the piece again on a copy of the model, a trade at a time, up to its failure."""
        name, before = page.track.name, piece.first_seq - stretch.trades.first_seq
        try:
            model = self._build(name, member.settings, [], member.freeze)
            if name in stretch.states:
                model.load(pickle.loads(stretch.states[name]))
            if before:
                model.update(stretch.trades.between(0, before))
        except Exception:
            return None  # it breaks the rule that a restored model carries on, so the first failure stands
        return next(filter(None, (self._attempt(model, trade, page) for trade in _cut(piece, 1, 0))), None)

    def _restart_faulty(self, seq: int) -> None:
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


class _Failure(NamedTuple):
    seq: int | None  # None if it may have been at any trade of the piece
    detail: str


def _cut(trades: Trades, every: int, remainder: int) -> Iterator[Trades]:
    """Cut before each trade whose seq leaves this remainder."""
    start = 0
    while start < len(trades):
        stop = start + (remainder - trades.first_seq - start - 1) % every + 1
        yield trades.between(start, min(stop, len(trades)))
        start = stop
