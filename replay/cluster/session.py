"""What a replay and a fit on a cluster both begin with: the folder held, and the sources read by workers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from distributed import Client
from rich.progress import TimeRemainingColumn

from replay.cluster.catalogue import Catalogue
from replay.cluster.errors import IncompleteError
from replay.cluster.folder import DRAFTS, SOURCES, Folder, digest
from replay.cluster.lease import holding
from replay.cluster.manifest import Manifest, carry_on, check_is_ours, terms_of
from replay.cluster.pieces import Piece, Span
from replay.cluster.sources import find_sources
from replay.cluster.staging import Index, Source, check_files_apart, stage
from replay.cluster.tasks import Failure
from replay.cluster.workers import Task, Workers, connected
from replay.console import ProgressDisplay
from replay.reading.assembly import Recipe
from replay.reading.fields.instruments import MOST_FILES_COMPARED
from replay.reading.first_pass import FirstPass
from replay.reading.options import ReadOptions
from replay.reading.settling import settle
from replay.running.process_pool import check_symbol_count
from replay.storage import Location, locate
from streamfilter.config.settings import Settings
from streamfilter.errors import InputError

_LOG_SECONDS = 10.0


class ClusterRequest(NamedTuple):
    """What the user asked of the cluster."""

    files: Sequence[str]
    reading: ReadOptions
    settings: Settings
    out: Location
    cluster: str | Client
    jobs: int | None = None
    overwrite: bool = False
    quiet: bool = False
    spare: Callable[[list[Location]], None] = lambda _: None  # refuses to write over any of these files


@dataclass
class Session:
    """A run whose sources have been read."""

    folder: Folder
    workers: Workers
    manifest: Manifest
    display: ProgressDisplay
    catalogue: Catalogue
    sources: list[Source]
    failures: dict[str, str] = field(default_factory=dict)  # by the file or the symbol
    recipe: Recipe = field(init=False)
    only: str | None = field(init=False)  # the one symbol that `--symbol` keeps
    symbols: dict[str, int] = field(init=False)  # with their numbers of trades

    @property
    def basis(self) -> str:
        """A digest of what every symbol's numbers depend on, apart from its own rows."""
        return digest(self.manifest.terms, self.recipe.matching, self.recipe.signs, self.recipe.new_name)

    def fail(self, name: str, cause: str) -> None:
        self.failures[name] = cause
        self.display.note(cause if cause.startswith(name) else f"{name}: {cause}")

    def check_complete(self) -> None:
        if self.failures:
            raise IncompleteError(self.failures)


@contextmanager
def open_session(request: ClusterRequest, command: str, terms: dict[str, Any]) -> Iterator[Session]:
    """Read the sources that are new. `terms` is what else the command's numbers depend on."""
    display = ProgressDisplay(
        "Starting", TimeRemainingColumn(), quiet=request.quiet, log_seconds=_LOG_SECONDS
    )
    if isinstance(request.out, Path) and request.out.is_file():
        raise InputError(f"with --cluster, --out is a folder, and {request.out} is a file")
    folder = Folder(request.out.absolute() if isinstance(request.out, Path) else request.out)
    with ExitStack() as stack, display.showing_progress():
        sources, options = find_sources(request.files, request.reading, request.out, display.note)
        request.spare([locate(path) for each in sources for path in (each.trades | each.quotes).values()])
        check_is_ours(folder)
        folder = stack.enter_context(holding(folder, display.say))
        wanted = Manifest(command, terms_of(request.settings, request.reading, terms))
        manifest = carry_on(folder, wanted, sources, overwrite=request.overwrite)
        workers = stack.enter_context(connected(request.cluster, request.jobs, display.say))
        catalogue = stack.enter_context(closing(Catalogue()))
        session = Session(folder, workers, manifest, display, catalogue, sources)
        _read_new(session, options)
        _take_stock(session, request.files, options)
        yield session


def _read_new(session: Session, options: ReadOptions) -> None:
    folder = session.folder
    stored = {f"{SOURCES}/{name}" for name in folder.names(SOURCES)}
    new = [each for each in session.sources if not {each.index_file, each.rows_file} <= stored]
    tasks = (Task(source, partial(stage, folder, source, options)) for source in new)
    session.display.advance("Reading", 0)
    for done, (source, result) in enumerate(session.workers.run(tasks), 1):
        if isinstance(result, Failure):
            session.fail(source.name, result.cause)
        session.display.advance("Reading", done / len(new))
    session.sources = [each for each in session.sources if each.name not in session.failures]
    if not session.sources:
        session.check_complete()


def _take_stock(session: Session, files: Sequence[str], options: ReadOptions) -> None:
    """Decide what one process would have decided at the end of its first pass."""
    folder, note = session.folder, session.display.note
    samples: list[Span] = []
    with closing(FirstPass(options, note, lambda _: None)) as found:
        for source in session.sources:
            index = folder.load(source.index_file, Index)
            found.take_in(index.findings)
            samples += index.samples[: MOST_FILES_COMPARED - len(samples)]
            listings = (folder.load(file, list[Piece], start, end) for file, start, end in index.listings)
            session.catalogue.add(source, (piece for listing in listings for piece in listing))
        if len(samples) > 1 and not options.merge:
            session.workers.call(partial(check_files_apart, folder, samples))
        found.conclude()
        session.recipe = settle(found, files, options, note)
        session.only = options.symbol if options.symbol in found.selection.named else None
    session.catalogue.settle(session.recipe, session.only)
    session.symbols = session.catalogue.symbols()
    check_symbol_count(len(session.symbols))


def commit(session: Session) -> None:
    """Record what the folder is now a run of. Nothing that an earlier run computed has changed so far."""
    session.manifest.sources = {source.identity: source.name for source in session.sources}
    session.manifest.save(session.folder)
    session.folder.keep_only(DRAFTS, set())
    files = (file for each in session.sources for file in (each.rows_file, each.index_file))
    session.folder.keep_only(SOURCES, {file.rpartition("/")[2] for file in files})
