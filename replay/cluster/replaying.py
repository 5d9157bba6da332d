"""One replay on a cluster: plan, run each symbol's days in order, and gather the tables."""

from __future__ import annotations

import hashlib
from functools import partial
from typing import Any, NamedTuple

from msgspec import structs

from replay.cluster import folder as names
from replay.cluster.plan import Plan
from replay.cluster.session import ClusterRequest, Session, commit, open_session
from replay.cluster.states import Ending, load_states, save_states
from replay.cluster.symbol_days import Step, load_plugins, run_day, settings_for
from replay.cluster.tables import DayToClose, Totals, close_day, rejects_file, write_daily
from replay.cluster.tasks import Failure
from replay.cluster.workers import Task
from replay.reading.assembly import unmatched_note
from replay.report.overview import Run, render_overview
from replay.report.overview_data import Digester
from replay.running import remarks
from replay.running.cautions import name_or_count
from replay.running.columns import expected_columns
from replay.running.reject_log import RejectLog
from replay.running.states import announce_restored, seen_twice, snapshots_in
from replay.storage import Location
from streamfilter.config.service import ServiceSettings
from streamfilter.config.settings import Settings
from streamfilter.engine.warmup import warm_up
from streamfilter.errors import StreamfilterError

_DAYS_AHEAD = 100  # Each of these tasks names all the day's symbols.


class Outcome(NamedTuple):
    """What a replay came to."""

    summary: dict[str, Any]
    traded: dict[str, Any]  # the summaries of the symbols that were in the files
    log: RejectLog
    dates: list[str]


def run(request: ClusterRequest, load_state: Location | None) -> Outcome:
    """Bring the folder up to date with the sources. Failed files and symbols are in the summary."""
    with open_session(request, "replay", {"--load-state": load_state and _content_of(load_state)}) as session:
        return _Replay(request, session).run(load_state)


def _content_of(states: Location) -> str:
    content = hashlib.sha256()
    for snapshot in snapshots_in(states):
        content.update(snapshot)
    return content.hexdigest()


def _prepare(settings: Settings) -> list[str]:
    """Load the kernels, and return the columns. Workers that share a disk share any compiling."""
    load_plugins(settings)
    warm_up(structs.replace(settings, symbols={}), helpers=False)
    return expected_columns(settings)


class _Replay:
    def __init__(self, request: ClusterRequest, session: Session) -> None:
        self._request, self._session = request, session
        self._folder, self._workers, self._display = session.folder, session.workers, session.display
        self._settings = structs.replace(request.settings, service=ServiceSettings())

    def run(self, load_state: Location | None) -> Outcome:
        session = self._session
        for symbol in session.symbols:
            remarks.check_fields(self._settings, symbol, session.recipe.schema)
        self._display.advance("Starting the models (the first time, the workers compile them)", None)
        columns = self._workers.call(partial(_prepare, self._settings), copies=len(self._workers))
        restored, afresh = [], {}
        if load_state:
            file = load_state.resolve()
            restored = self._workers.call(
                partial(load_states, self._folder, self._settings, session.basis, file)
            )
            afresh = announce_restored(load_state, restored, self._display.note)
        plan = Plan(session, [each.symbol for each in restored])
        self._folder.remove([names.SUMMARY, names.REPORT, names.DAILY, names.STATES])
        commit(session)
        plan.remove_stale()
        self._run_days(plan, columns)
        self._display.advance("Saving the states", None)
        last = {symbol: chain.checkpoint for symbol, chain in plan.chains.items() if chain.checkpoint}
        ending = self._workers.call(partial(save_states, self._folder, last))
        session.manifest.late_columns = ending.late_columns
        session.manifest.save(self._folder)
        tallies = self._close_days(plan, columns + ending.late_columns)
        self._display.advance("Writing", None)
        totals = self._workers.call(partial(write_daily, self._folder, tallies, Digester(session.symbols)))
        return self._finish(ending, totals, afresh, list(tallies))

    def _run_days(self, plan: Plan, columns: list[str]) -> None:
        session, chains = self._session, plan.chains
        busiest = sorted(
            (each for each in chains.values() if each.days_left), key=lambda each: -each.trades_left
        )
        steps = {chain.symbol: plan.steps_left(chain.symbol) for chain in busiest}
        if redone := sorted(chain.symbol for chain in busiest if chain.redone):
            self._display.say(f"earlier results of {name_or_count(redone)} no longer hold, and are replaced")
        days, trades = sum(each.days_left for each in busiest), sum(each.trades_left for each in busiest)
        if not self._request.quiet:
            kept = sum(session.symbols.values()) - trades
            done = f"; {kept:,} trades were done before" if kept else ""
            self._display.say(f"computing {days:,} symbol-day(s) with {trades:,} trades{done}")

        def task(symbol: str) -> Task[Step, None] | None:
            if (step := next(steps[symbol], None)) is None:
                return None
            own, late = settings_for(self._settings, symbol), session.manifest.late_columns
            call = partial(run_day, self._folder, own, session.recipe, columns, late, step)
            # A symbol's days cannot overlap, so the one with most still to do must not wait.
            return Task(step, call, priority=chains[symbol].trades_left)

        def following(step: Step) -> Task[Step, None] | None:
            chains[step.day.symbol].advance(step)
            return task(step.day.symbol)

        done_trades = 0
        self._display.advance("Replaying", 0)
        for step, result in self._workers.run(filter(None, map(task, steps)), following):
            if isinstance(result, Failure):
                session.fail(
                    step.day.symbol, f"{step.day.symbol}: stopped at {step.day.date}: {result.cause}"
                )
            done_trades += (
                chains[step.day.symbol].trades_left if isinstance(result, Failure) else step.day.rows
            )
            self._display.advance("Replaying", done_trades / trades)

    def _close_days(self, plan: Plan, columns: list[str]) -> dict[str, str]:
        """Return the name of each date's tally, having made those that are new."""
        session, folder = self._session, self._folder
        tallies = {date: f"{date}.{names.digest(own, columns)}" for date, own in plan.day_digests().items()}
        folder.keep_only(names.TALLIES, set(tallies.values()))
        stored = folder.names(names.TALLIES)
        dates = [
            date for date in tallies if tallies[date] not in stored or not folder.has(rejects_file(date))
        ]

        def task(date: str) -> Task[str, None]:
            day = DayToClose(
                date, tallies[date], plan.done_on(date), session.catalogue.unread_on(date)[0], session.only
            )
            return Task(date, partial(close_day, folder, columns, day))

        results = self._workers.run(map(task, dates), ahead=_DAYS_AHEAD)
        for done, (date, result) in enumerate(results, 1):
            if isinstance(result, Failure):
                raise StreamfilterError(f"cannot gather the results of {date}: {result.cause}")
            self._display.advance("Gathering the days", done / len(dates))
        return tallies

    def _finish(
        self, ending: Ending, totals: Totals, afresh: dict[str, list[str]], dates: list[str]
    ) -> Outcome:
        session, display, log = self._session, self._display, totals.log
        summary = log.summary({name: own.summary for name, own in ending.symbols.items() if own.summary})
        summary["started_afresh"] = afresh
        if session.failures:
            summary["failed"] = dict(sorted(session.failures.items()))
        traded = {name: own for name, own in summary["symbols"].items() if name in session.symbols}
        if totals.unmatched:
            display.note(unmatched_note(totals.unmatched))
        for symbol in [name for name, own in ending.symbols.items() if own.saw_trades_twice][:1]:
            display.note(seen_twice(symbol))
        remarks.say_faults(log, display)
        remarks.say_doubts(traded, log, display)
        sources = [source.name for source in session.sources]
        page = render_overview(Run(sources, summary | {"symbols": traded}, display.notes, totals.digest))
        for name, content in (
            (names.REPORT, page.encode(errors="replace")),
            (names.SUMMARY, remarks.summary_json(summary)),
        ):
            with self._folder.writing(name) as path:
                path.write_bytes(content)
        return Outcome(summary, traded, log, dates)
