"""Start the service: check what can be checked, compile, and only then join the group."""

from __future__ import annotations

import asyncio
import gc
import math
import os
import signal
import time
from collections.abc import Callable
from importlib.metadata import version

from streamfilter.config.settings import Settings
from streamfilter.engine.warmup import warm_up
from streamfilter.errors import StreamfilterError
from streamfilter.service import logs
from streamfilter.service.intake import open_registry
from streamfilter.service.kafka.brokers import TurnedAwayError
from streamfilter.service.kafka.clients import Cluster
from streamfilter.service.kafka.failures import Retries
from streamfilter.service.kafka.topic_safety import cautions
from streamfilter.service.kafka.topics import MissingTopicError, prepare_topics
from streamfilter.service.operations.endpoints import Endpoints, Reporter
from streamfilter.service.operations.metrics import Metrics
from streamfilter.service.operations.supervisor import STOP_SIGNALS, Supervisor
from streamfilter.service.publishing import warm_up_publishing
from streamfilter.service.recovery.warm_start import WarmStartStates
from streamfilter.service.resources import Resources
from streamfilter.service.worker import Worker

_RETRY_SECONDS = 0.5
_WARN_SECONDS = 10.0


def run_service(settings: Settings) -> None:
    """Run the configured number of workers until a signal stops them."""
    service = settings.service
    _begin(settings)
    endpoints = Endpoints(service.metrics_host, service.metrics_port) if service.metrics_port else None

    def publish(reporter: Reporter) -> None:
        if endpoints:
            endpoints.reporter = reporter

    warm_states = WarmStartStates(service.load_state)
    open_registry(service)  # to refuse its settings now, not after compiling
    asyncio.run(wait_for_topics(Cluster(service)))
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


async def wait_for_topics(cluster: Cluster) -> None:
    """Wait for as long as no broker answers or the input topic is missing. Then prepare the others."""
    retries, warned_at = Retries(), -math.inf
    while True:
        try:
            topics = await prepare_topics(cluster)
            break
        except TurnedAwayError as error:
            raise StreamfilterError(cluster.complaint(error)) from None
        except MissingTopicError as error:  # on many clusters, the feed's first tick makes it
            cause = str(error)
        except Exception as error:
            retries.check(error, "preparing the topics")
            cause = cluster.complaint(error)
        if time.monotonic() - warned_at > _WARN_SECONDS:
            warned_at = time.monotonic()
            logs.warning("waiting", f"Waiting: {cause}")
        await asyncio.sleep(_RETRY_SECONDS)
    for caution in cautions(cluster.service, topics):
        logs.warning("doubtful_topic", f"A topic is doubtful: {caution}")


def _compile(settings: Settings) -> None:
    warm_up(settings, lambda message: logs.info("compiling", message))
    warm_up_publishing()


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
