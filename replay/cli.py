"""The `replay` tool. Each subcommand is imported only when it is called."""

from __future__ import annotations

import gc
import os
import signal
import sys
from collections.abc import Callable, Sequence
from functools import partial
from importlib.metadata import version
from itertools import takewhile
from typing import NoReturn

from cyclopts import App, CycloptsError

from replay.command import replay
from replay.running import ALLOCATIONS_PER_COLLECTION
from replay.storage import refuse_password, without_secrets
from streamfilter.errors import StreamfilterError, nearest, printable
from streamfilter.interpreter import with_deep_stack

_COMMANDS = {
    "replay.convert:convert": "Turn files of any supported kind into one file of clean ticks.",
    "replay.inspect:inspect": "Show how files will be read, without running a model.",
    "replay.publish:publish": "Feed a Kafka topic with trades from files.",
    "replay.simulate:simulate": "Draw ticks from a model with known parameters.",
    "replay.fit:fit": "Calibrate one configured model in batch.",
}
_EXTRAS = {
    **dict.fromkeys(
        ("polars", "pyarrow", "zstandard", "databento_dbn", "ijson", "python_calamine"), "replay"
    ),
    **dict.fromkeys(("jinja2", "markupsafe", "plotly"), "report"),
    **dict.fromkeys(("arviz", "scipy", "xarray"), "fit"),
    **dict.fromkeys(("fsspec", "s3fs", "aiohttp"), "urls"),
    **dict.fromkeys(("dask", "distributed", "psutil"), "cluster"),
}

app = App(
    name="replay",
    default_command=replay,
    version=lambda: version("streamfilter"),
)
for _target, _help in _COMMANDS.items():
    app.command(_target, help=_help)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Whatever a user can put right is one line on stderr, with a non-zero exit."""
    # Unwinding, rather than dying, removes the unfinished files.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    thresholds = gc.get_threshold()
    gc.set_threshold(ALLOCATIONS_PER_COLLECTION)
    tokens = list(sys.argv[1:] if arguments is None else arguments)
    try:
        for token in tokens:
            refuse_password(token)
        with_deep_stack(_parse(tokens or ["--help"]))
    except CycloptsError as error:
        _fail(f"{' '.join(str(error).split())} See --help.", status=2)
    except StreamfilterError as error:
        _fail(str(error))
    except ImportError as error:
        _fail(_missing_extra(error))
    except KeyboardInterrupt:
        _fail("interrupted", status=128 + signal.SIGINT)
    except BrokenPipeError:
        # The reader has had enough, as `head` does. Python would complain when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except OSError as error:
        _fail(": ".join(str(part) for part in (error.filename, error.strerror or error) if part))
    finally:
        signal.signal(signal.SIGTERM, previous)
        gc.set_threshold(*thresholds)
        if arguments is None:
            gc.freeze()  # the process is about to end, and need not search its objects for garbage first


def _parse(tokens: list[str]) -> Callable[[], object]:
    """Return the command, with its arguments."""
    try:
        command, bound, _ = app.parse_args(tokens, exit_on_error=False, print_error=False)
    except (CycloptsError, StreamfilterError):
        _refuse_unknown_flags(tokens)
        raise
    # Since - is a file, the parser takes a misspelt flag for one too. Looking costs as much as parsing.
    if "--" in repr(bound.arguments):
        _refuse_unknown_flags(tokens)
    return partial(command, *bound.args, **bound.kwargs)


def _refuse_unknown_flags(tokens: list[str]) -> None:
    _, apps, rest = app.parse_commands(tokens)
    if apps[-1].default_command is None or {"--help", "-h", "--version"}.intersection(tokens):
        return
    known = [name for argument in apps[-1].assemble_argument_collection() for name in argument.names]
    for token in takewhile(lambda token: token != "--", rest):
        flag = token.partition("=")[0]
        if flag.startswith("--") and flag not in known:
            _fail(f"there is no flag {flag}; {nearest(flag, known)}", status=2)


def _missing_extra(error: ImportError) -> str:
    cause = error.__cause__ if isinstance(error.__cause__, ImportError) else error
    package = (cause.name or "").partition(".")[0]
    if package not in _EXTRAS:
        raise error
    return f'this needs {package}: pip install "streamfilter[{_EXTRAS[package]}]"'


def _fail(message: str, status: int = 1) -> NoReturn:
    print(f"replay: {printable(without_secrets(message))}", file=sys.stderr)
    sys.exit(status)
