"""The `streamfilter` command. Each subcommand imports what it needs, so that `--help` is quick."""

from __future__ import annotations

import asyncio
import json
import os
import signal
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

from cyclopts import App, CycloptsError, Parameter, validators

from streamfilter.errors import StreamfilterError, printable
from streamfilter.state_cli import state

app = App(
    name="streamfilter",
    help="Bayesian estimates for every trade on a Kafka topic.\n\n"
    "A setting comes from its flag, then STREAMFILTER_<KEY>, then the file. `config` lists them.",
    version=lambda: version("streamfilter"),
    result_action="return_value",
    suppress_keyboard_interrupt=False,
    default_parameter=Parameter(negative=()),
)


@app.command
def run(
    *,
    bootstrap: str | None = None,
    config: Path | None = None,
    preset: str | None = None,
    group: str | None = None,
    input_topic: str | None = None,
    input_format: str | None = None,
    output_topic: str | None = None,
    delivery: str | None = None,
    metrics_port: int | None = None,
    processes: int | None = None,
    load_state: str | None = None,
    accept_loss: bool | None = None,
) -> None:
    """Run a worker: one estimate or one reject for every tick.

    Parameters
    ----------
    bootstrap
        Kafka brokers, as HOST:PORT. Otherwise 127.0.0.1:9092.
    config
        A TOML file of settings.
    preset
        A named configuration, which the file overrides.
    group
        Workers of one group share the partitions and the state. Otherwise streamfilter.
    input_topic
        Otherwise ticks.
    input_format
        binance, coinbase, polygon, alpaca or cryptofeed. Otherwise ticks, or a mapping in the file.
    output_topic
        Otherwise estimates.
    delivery
        at_least_once publishes sooner, and may repeat estimates after a crash. Otherwise exactly_once.
    metrics_port
        Serve /metrics, /healthz and /readyz on this port.
    processes
        Workers to run on this machine.
    load_state
        A file from `replay --save-state`, from which symbols with no state in Kafka begin.
    accept_loss
        Go on with what is left when input, offsets or state have been lost.
    """
    from streamfilter.config.loading import load_settings
    from streamfilter.service.launch import run_service

    service = {
        "bootstrap": bootstrap,
        "group": group,
        "input_topic": input_topic,
        "input_format": input_format,
        "output_topic": output_topic,
        "delivery": delivery,
        "metrics_port": metrics_port,
        "processes": processes,
        "load_state": load_state,
        "accept_loss": accept_loss,
    }
    run_service(load_settings(config, preset=preset, service=service))


@app.command
def tail(
    *,
    bootstrap: str | None = None,
    config: Path | None = None,
    topic: Annotated[str | None, Parameter(name=["--topic", "--output-topic"])] = None,
    symbol: list[str] | None = None,
    as_json: Annotated[bool, Parameter(name="--json")] = False,
    from_beginning: bool = False,
    limit: Annotated[int | None, Parameter(validator=validators.Number(gt=0))] = None,
) -> None:
    """Subscribe to live estimates: a table on a terminal, JSON lines in a pipe.

    Parameters
    ----------
    bootstrap
        Kafka brokers, as HOST:PORT. Otherwise 127.0.0.1:9092.
    config
        A TOML file of settings.
    topic
        The workers' output topic. Otherwise estimates.
    symbol
        Show only this symbol. May be repeated.
    as_json
        Write JSON lines even on a terminal.
    from_beginning
        Write JSON lines from the oldest estimate that the topic holds, not from now.
    limit
        Stop after this many JSON lines.
    """
    from streamfilter.config.loading import load_settings
    from streamfilter.service import logs
    from streamfilter.service.kafka.clients import Cluster
    from streamfilter.service.tail import print_lines, show_table

    service = load_settings(config, service={"bootstrap": bootstrap, "output_topic": topic}).service
    logs.configure(service)
    if as_json or from_beginning or limit or not sys.stdout.isatty():
        asyncio.run(print_lines(Cluster(service), symbol or (), from_beginning, limit))
    else:
        asyncio.run(show_table(Cluster(service), symbol or ()))


app.command(state)


@app.command(name="config")
def show_config(*, config: Path | None = None, preset: str | None = None) -> None:
    """Print the settings in force, as commented TOML.

    Parameters
    ----------
    config
        A TOML file of settings.
    preset
        A named configuration, which the file overrides.
    """
    from streamfilter.config.loading import load_settings
    from streamfilter.config.render import render_settings

    sys.stdout.buffer.write(render_settings(load_settings(config, preset=preset)).encode())


@app.command
def schema() -> None:
    """Print the JSON Schema of the messages: Tick and Estimate, under $defs."""
    import msgspec

    from streamfilter.messages import Estimate, Tick

    messages, definitions = msgspec.json.schema_components([Tick, Estimate])
    dialect = "https://json-schema.org/draft/2020-12/schema"
    print(json.dumps({"$schema": dialect, "anyOf": messages, "$defs": definitions}, indent=2))


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Whatever a user can put right is one line on stderr, with a non-zero exit."""
    try:
        app(list(sys.argv[1:] if arguments is None else arguments), exit_on_error=False, print_error=False)
        sys.stdout.flush()
    except (CycloptsError, StreamfilterError) as error:
        misused = isinstance(error, CycloptsError)
        line = f"{' '.join(str(error).split())} See --help." if misused else str(error)
        print(f"streamfilter: {printable(line)}", file=sys.stderr)
        sys.exit(2 if misused else 1)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit complains
        sys.exit(128 + signal.SIGPIPE)


if __name__ == "__main__":
    main()
