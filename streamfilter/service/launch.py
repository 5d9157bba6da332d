"""Start the service: check what can be checked, compile, and only then join the group."""

from __future__ import annotations

import asyncio
import gc
import os
import signal
from collections.abc import Callable
from importlib.metadata import version

from streamfilter.config.settings import Settings
from streamfilter.engine.warmup import warm_up
from streamfilter.service import logs
from streamfilter.service.kafka.clients import Cluster
from streamfilter.service.kafka.topics import prepare_topics
from streamfilter.service.operations.endpoints import Endpoints, Reporter
from streamfilter.service.operations.metrics import Metrics
from streamfilter.service.operations.supervisor import STOP_SIGNALS, Supervisor
from streamfilter.service.recovery.warm_start import WarmStartStates
from streamfilter.service.resources import Resources
from streamfilter.service.worker import Worker


def run_service(settings: Settings) -> None:
    """Run the configured number of workers until a signal stops them."""
    service = settings.service
    _begin(settings)
    endpoints = Endpoints(service.metrics_host, service.metrics_port) if service.metrics_port else None

    def publish(reporter: Reporter) -> None:
        if endpoints:
            endpoints.reporter = reporter

    warm_states = WarmStartStates(service.load_state)
    asyncio.run(_prepare(Cluster(service)))
    facts = {"version": version("streamfilter"), "group": service.group, "models": list(settings.models)}
    logs.info("starting", f"Reading {service.input_topic} and writing {service.output_topic}", **facts)
    if service.processes == 1:
        _work(settings, warm_states, publish)
    else:
        del warm_states
        _compile(settings)  # once, not in every process at the same time
        supervisor = Supervisor(settings, _work_in_child)
        publish(supervisor.report)
        supervisor.run()
    logs.info("stopped", "Stopped")


def _begin(settings: Settings) -> None:
    logs.configure(settings.service)
    for number in STOP_SIGNALS:
        # There is nothing to save yet, and an exception could be lost inside the compiler.
        signal.signal(number, lambda *_: os._exit(0))


async def _prepare(cluster: Cluster) -> None:
    async with cluster.explaining_failures():
        await prepare_topics(cluster)


def _compile(settings: Settings) -> None:
    warm_up(settings, lambda message: logs.info("compiling", message))


def _work_in_child(settings: Settings, publish: Callable[[Reporter], None]) -> None:
    _begin(settings)
    _work(settings, WarmStartStates(settings.service.load_state), publish)


def _work(settings: Settings, warm_states: WarmStartStates, publish: Callable[[Reporter], None]) -> None:
    _compile(settings)
    gc.freeze()  # Numba leaves so many objects that each full collection would be a pause
    gc.set_threshold(200_000)  # a batch's objects are freed without it; collecting them cost a third more
    metrics = Metrics(settings.service, settings.models)
    publish(metrics.report)

    async def serve() -> None:
        resources = Resources(settings, metrics, warm_states)
        for number in STOP_SIGNALS:
            asyncio.get_running_loop().add_signal_handler(number, resources.stopping.set)
        await Worker(resources).run()

    # Not asyncio.run, which would wait for clients that cannot close while the broker is down.
    asyncio.new_event_loop().run_until_complete(serve())
