"""What `replay --cluster` adds to a run: copies of its outputs where flags ask, and the closing table."""

from __future__ import annotations

import io
import shutil
import sys
from contextlib import ExitStack
from typing import IO

import polars as pl

from replay.cluster import replaying
from replay.cluster.errors import IncompleteError
from replay.cluster.folder import REPORT, STATES, SUMMARY, Folder
from replay.cluster.session import ClusterRequest
from replay.cluster.tables import rejects_file
from replay.console import plain_console
from replay.flags import STANDARD_OUTPUT, Outputs, open_outputs
from replay.running.reject_log import Dropped, RejectsFile
from replay.running.remarks import check_any_accepted
from replay.running.summary_table import print_summary
from replay.storage import Location, fetched
from streamfilter.errors import printable


def replay_command(request: ClusterRequest, outputs: Outputs, load_state: Location | None) -> None:
    copies = {outputs.summary: SUMMARY, outputs.report: REPORT, outputs.save_state: STATES}
    wanted = [each for each in (*copies, outputs.rejects) if each]
    with ExitStack() as stack:
        targets = open_outputs(wanted, stack)
        outcome = replaying.run(request._replace(spare=outputs.spare), load_state)
        for target in wanted:
            file = stack.enter_context(targets[target].open("wb")) if target in targets else sys.stdout.buffer
            if target == outputs.rejects:
                _copy_rejects(Folder(request.out), outcome.dates, RejectsFile(file, target))
            else:
                _copy(request.out / copies[target], file)
    if not request.quiet:
        print_summary(plain_console(stderr=STANDARD_OUTPUT in wanted), outcome.traded, outcome.log)
        for place in (request.out, *targets):
            print(printable(f"wrote {place}"), file=sys.stderr)
    check_whole(outcome)


def check_whole(outcome: replaying.Outcome) -> None:
    if failures := outcome.summary.get("failed"):
        raise IncompleteError(failures)
    check_any_accepted(outcome.log)


def _copy(source: Location, file: IO[bytes]) -> None:
    with fetched(source) as path, path.open("rb") as original:
        shutil.copyfileobj(original, file)
    file.flush()


def _copy_rejects(folder: Folder, dates: list[str], file: RejectsFile) -> None:
    for date in dates:
        day = pl.read_parquet(io.BytesIO(folder.read(rejects_file(date))))
        for rows in day.sort("ts", "file", "line").iter_slices():
            file.add([Dropped(*row) for row in rows.iter_rows()])
