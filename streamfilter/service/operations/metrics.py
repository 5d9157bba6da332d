"""What a worker tells Prometheus, and whether it is healthy and ready. Only what has committed is counted."""

from __future__ import annotations

import time
from collections import Counter as Tally
from collections.abc import Collection, Iterator, Mapping, Sequence

import msgspec
import numpy as np
from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, disable_created_metrics
from prometheus_client.core import GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.utils import floatToGoString

from streamfilter.config.service import ServiceSettings
from streamfilter.engine.summary import MOST_DRIFT
from streamfilter.messages import Estimate
from streamfilter.models.base import Health
from streamfilter.service import logs
from streamfilter.service.batch import Rejection
from streamfilter.service.operations.endpoints import Report
from streamfilter.service.recovery.checkpoint import JOURNAL
from streamfilter.service.recovery.saving import Save
from streamfilter.service.shard import Answers, Shard

_PREFIX = "streamfilter"
_LATENCY_BOUNDS = (0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.25, 0.5, 1, 2.5, 5, 15, 60, 300, np.inf)
_RESTORE_BOUNDS = (0.25, 1, 2.5, 5, 15, 30, 60, 120, 300)
_REJECT_LOG_SECONDS = 60.0


class PartitionStatus:
    """How one partition is doing. The thread that serves /metrics reads it."""

    def __init__(self, partition: int) -> None:
        self.partition = partition
        self.shard: Shard | None = None
        self.progressed_at = time.monotonic()
        self.lag: int | None = None
        self.resident = self.stored = 0  # symbols, between transactions
        self.health: dict[tuple[str, str], Health] = {}  # by symbol and model
        self.shown: dict[str, bytes] = {}  # symbols' last messages, which only a scrape decodes

    @property
    def serving(self) -> bool:
        """Whether the partition is restored and answering."""
        return self.shard is not None

    def begin(self, shard: Shard) -> None:
        """Note that the restore is over."""
        self.shard = shard
        self.loaded(shard.resident)
        self.unloaded(())
        self.progress()

    def end(self) -> None:
        """Note that the state is dropped."""
        self.shard, self.health, self.shown = None, {}, {}
        self.resident = self.stored = 0

    def loaded(self, symbols: Collection[str]) -> None:
        """Note symbols that have come into memory."""
        if shard := self.shard:
            for symbol in filter(shard.engine.__contains__, symbols):
                self.health |= {(symbol, model): each for model, each in shard.engine.health(symbol).items()}

    def unloaded(self, symbols: Collection[str]) -> None:
        """Note symbols that have left it, at the end of a transaction."""
        if shard := self.shard:
            self.resident, self.stored = (
                len(shard.resident),
                len(shard.checkpoint.symbols) - len(shard.resident),
            )
        if symbols:
            self.health = {key: each for key, each in self.health.items() if key[0] not in symbols}
            self.shown = {symbol: each for symbol, each in self.shown.items() if symbol not in symbols}

    def progress(self, lag: int | None = None) -> None:
        """Note that the partition has done some work, or has found that there is none."""
        self.progressed_at = time.monotonic()
        self.lag = self.lag if lag is None else lag


class Metrics:
    """The metrics of one worker."""

    def __init__(self, service: ServiceSettings, models: Mapping[str, object]) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._service = service
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        self._partitions: dict[int, PartitionStatus] = {}
        self.joined = False
        self.in_group_at = self.pulse_at = time.monotonic()  # the pulse is the event loop's
        self.computing_since: float | None = None
        self._latencies, self._latency_sum = np.zeros(len(_LATENCY_BOUNDS), dtype=np.int64), 0.0
        self._logged_at: dict[str, float] = {}

        counter = self._counter
        self._trades = counter("trades", "Ticks answered with an estimate")
        self._rejects = counter("rejects", "Ticks rejected", "reason")
        self._other_events = counter("events", "Heartbeats and other input that is not a trade", "kind")
        self.registry_failures = counter(
            "registry_failures", "Attempts to use the schema registry that failed"
        )
        self._transactions = counter("transactions", "Transactions committed")
        self._snapshots = counter("snapshots", "Snapshots of symbols committed")
        self._snapshot_bytes = counter("snapshot_bytes", "Compressed size of snapshots and journals")
        self._journals = counter("journals", "Journals of quiet symbols committed in place of snapshots")
        self._resets = counter(
            "model_resets", "Models started afresh by new settings or an operator", "model"
        )
        self._model_seconds = counter("model_seconds", "Time spent in each model", "model")
        self._faults = counter("model_faults", "Failures of one model of one symbol", "model")
        self._events = {
            "moves": counter("moves", "Metropolis moves of a particle cloud", "model"),
            "recentrings": counter("lattice_recentrings", "Re-centrings of a lattice", "model"),
            "recoveries": counter("model_recoveries", "Recoveries from degenerate weights", "model"),
        }
        self.interruptions = counter("interruptions", "Times a partition was fenced or lost the broker")
        self.damaged_snapshots = counter("damaged_snapshots", "Snapshots that a restore could not read")
        self.losses = counter("losses", "Losses of input or state passed over under accept_loss")
        self.restores = Histogram(
            f"{_PREFIX}_restore_seconds",
            "Restores of a partition",
            buckets=_RESTORE_BOUNDS,
            registry=self._registry,
        )
        # An alert on an increase misses the first event of a series that did not exist before it.
        for reason in ("malformed", "wrong_partition", "too_many_symbols"):
            self._rejects.labels(reason)
        for model in models:
            for each in (self._faults, self._resets, self._model_seconds, *self._events.values()):
                each.labels(model)

    def _counter(self, name: str, documentation: str, *labels: str) -> Counter:
        return Counter(f"{_PREFIX}_{name}", documentation, labels, registry=self._registry)

    def watch(self, partition: int) -> PartitionStatus:
        """Return the status of a partition that has just been assigned."""
        self._partitions[partition] = PartitionStatus(partition)
        return self._partitions[partition]

    def unwatch(self, partition: int) -> None:
        """Forget a partition that has left."""
        del self._partitions[partition]

    @property
    def has_caught_up(self) -> bool:
        """Whether every partition is restored, and had no ticks waiting when it last looked."""
        return all(each.serving and each.lag == 0 for each in self._partitions.values())

    def count_resets(self, symbols: Mapping[str, int]) -> None:
        """Count, for each model, the symbols for which it has started afresh."""
        for model, count in symbols.items():
            self._resets.labels(model).inc(count)

    def committed(self, status: PartitionStatus, answers: Sequence[Answers], saves: Collection[Save]) -> None:
        """Count a transaction."""
        self._transactions.inc()
        for save in saves:
            (self._journals if save.version.slot == JOURNAL else self._snapshots).inc()
            self._snapshot_bytes.inc(save.size)
        events: Tally[str] = Tally()
        for each in answers:
            if each.batch.events:
                events.update(each.batch.events)
        for kind, count in events.items():
            self._other_events.labels(kind).inc(count)
        self._count_rejections(status, [rejection for each in answers for rejection in each.rejections])
        self._count_models(status, answers)
        room = self._service.max_symbol_metrics - sum(len(each.shown) for each in self._partitions.values())
        for symbol, message in (last for each in answers for last in each.last.items()):
            if symbol in status.shown or (room := room - 1) >= 0:
                status.shown[symbol] = message
        self._count_latencies(answers)
        self._trades.inc(sum(each.trades for each in answers))

    def _count_latencies(self, answers: Sequence[Answers]) -> None:
        # A histogram that takes one observation at a time would cost as much as a small model.
        stamps = np.array([record.timestamp or 0 for each in answers for record in each.batch.records])
        ends = [each.published_at or time.time() for each in answers]
        waits = np.repeat(ends, np.array([len(each.batch.records) for each in answers], int)) - stamps / 1000
        waits = waits[stamps > 0].clip(0)
        buckets = np.searchsorted(_LATENCY_BOUNDS, waits)
        self._latencies += np.bincount(buckets, minlength=len(_LATENCY_BOUNDS))
        self._latency_sum += float(waits.sum())

    def _count_rejections(self, status: PartitionStatus, rejections: Sequence[Rejection]) -> None:
        for reason, count in Tally(each.reason for each in rejections).items():
            self._rejects.labels(reason).inc(count)
            if time.monotonic() - self._logged_at.get(reason, -np.inf) > _REJECT_LOG_SECONDS:
                self._logged_at[reason] = time.monotonic()
                record, _, detail, *_ = next(each for each in rejections if each.reason == reason)
                place = {"partition": status.partition, "offset": record.offset}
                logs.warning("rejected", f"A tick was rejected: {detail}", reason=reason, **place)

    def _count_models(self, status: PartitionStatus, answers: Sequence[Answers]) -> None:
        spent: dict[str, float] = {}
        for each in answers:
            for model, seconds in (item for timed in each.model_seconds for item in timed.items()):
                spent[model] = spent.get(model, 0) + seconds
            for fault in each.faults:
                self._faults.labels(fault.model).inc()
                logs.error("model_fault", "A model failed and will start afresh", **fault._asdict())
            for symbol, models in each.health.items():
                for model, health in models.items():
                    self._count_health(status, symbol, model, health)
        for model, seconds in spent.items():
            self._model_seconds.labels(model).inc(seconds)

    def _count_health(self, status: PartitionStatus, symbol: str, model: str, now: Health) -> None:
        before = status.health.get((symbol, model), now._replace(drift=0.0))
        status.health[symbol, model] = now
        for name, counter in self._events.items():
            counter.labels(model).inc(max(0, getattr(now, name) - getattr(before, name)))
        if before.drift <= MOST_DRIFT < now.drift:
            message = "A model's parameters have drifted further than it can follow"
            logs.warning("drift", message, symbol=symbol, model=model, sds=round(now.drift, 2))

    def report(self, with_metrics: bool) -> Report:
        """Return what the endpoints show."""
        partitions, now = dict(self._partitions), time.monotonic()
        # Only what a restart would cure counts against liveness. Waiting for Kafka does not.
        stalled = self._overdue({"the event loop": self.pulse_at, "the engine": self.computing_since or now})
        waits = {f"partition {number}": each.progressed_at for number, each in partitions.items()}
        unready = self._overdue(waits | {"the group membership": self.in_group_at})
        unready += [
            f"partition {number} is restoring" for number, each in partitions.items() if not each.serving
        ]
        unready += [] if self.joined else ["the worker is not in the group"]
        families = [*self._registry.collect(), *self._collect(partitions)] if with_metrics else []
        return Report(stalled, unready, families)

    def _overdue(self, progressed_at: Mapping[str, float]) -> list[str]:
        ages = {what: time.monotonic() - then for what, then in progressed_at.items()}
        limit = self._service.stall_timeout
        return [f"{what} has made no progress for {age:.0f} s" for what, age in ages.items() if age > limit]

    def _collect(self, partitions: dict[int, PartitionStatus]) -> Iterator[Metric]:
        buckets = list(
            zip(map(floatToGoString, _LATENCY_BOUNDS), self._latencies.cumsum().tolist(), strict=True)
        )
        about = "From a tick's Kafka timestamp to the commit of its answer"
        yield HistogramMetricFamily(f"{_PREFIX}_latency_seconds", about, buckets, self._latency_sum)
        resident = sum(each.resident for each in partitions.values())
        stored = sum(each.stored for each in partitions.values())
        yield GaugeMetricFamily(
            f"{_PREFIX}_stored_symbols", "Symbols that are only in the state topic", stored
        )
        yield GaugeMetricFamily(f"{_PREFIX}_symbols", "Symbols in memory", resident)
        yield GaugeMetricFamily(f"{_PREFIX}_max_symbols", "The limit on them", self._service.max_symbols)
        yield from _partition_gauges(partitions)
        yield from _model_gauges([item for each in partitions.values() for item in list(each.health.items())])
        shown = {symbol: last for each in partitions.values() for symbol, last in list(each.shown.items())}
        estimates = [msgspec.json.decode(message, type=Estimate) for message in shown.values()]
        yield from _symbol_gauges(estimates)
        yield from _valuation_gauges(estimates)


def _gauge(name: str, documentation: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"{_PREFIX}_{name}", documentation, labels=labels)


def _partition_gauges(partitions: dict[int, PartitionStatus]) -> list[Metric]:
    lag = _gauge("consumer_lag", "Input offsets not yet answered", "partition")
    serving = _gauge("partition_serving", "1 while an assigned partition is answering, else 0", "partition")
    idle = _gauge("progress_age_seconds", "Since the partition last worked or found no work", "partition")
    age = _gauge("snapshot_age_seconds", "Since the oldest trade that no snapshot holds", "partition")
    now = time.monotonic()
    for number, status in partitions.items():
        label = [str(number)]
        serving.add_metric(label, status.serving)
        idle.add_metric(label, now - status.progressed_at)
        if status.lag is not None:
            lag.add_metric(label, status.lag)
        if shard := status.shard:
            age.add_metric(label, now - min(list(shard.saver.unsaved.values()), default=now))
    return [lag, serving, idle, age]


def _model_gauges(healths: list[tuple[tuple[str, str], Health]]) -> Iterator[Metric]:
    for name, field, about in (
        ("ess", "ess", "Effective share of the particles"),
        ("move_acceptance", "acceptance", "Share of proposals accepted at the last move"),
    ):
        values: dict[str, list[float]] = {}
        for (_, model), health in healths:
            if (value := getattr(health, field)) is not None:
                values.setdefault(model, []).append(value)
        gauge = _gauge(f"{name}_ratio", f"{about}, over the worker's symbols", "model", "statistic")
        for model, own in values.items():
            gauge.add_metric([model, "min"], min(own))
            gauge.add_metric([model, "mean"], sum(own) / len(own))
        yield gauge
    yield from _doubt_gauges(healths)


def _doubt_gauges(healths: list[tuple[tuple[str, str], Health]]) -> list[Metric]:
    drift = _gauge("drift_sds", "Drift that the method has not followed, for the worst symbol", "model")
    approximate = _gauge("approximate_symbols", "Symbols with trades replaced by a summary", "model")
    by_model: dict[str, list[Health]] = {}
    for (_, model), health in healths:
        by_model.setdefault(model, []).append(health)
    for model, own in by_model.items():
        drift.add_metric([model], max(each.drift for each in own))
        approximate.add_metric([model], sum(each.approximate for each in own))
    return [drift, approximate]


def _symbol_gauges(estimates: list[Estimate]) -> list[Metric]:
    price = _gauge("price", "The last trade's price", "symbol")
    value = _gauge("value", "Posterior mean of the value", "symbol", "model")
    error = _gauge("log_evidence_error", "Numerical error of the log evidence, as one sd", "symbol", "model")
    factor = _gauge("log_bayes_factor", "Running lead in log evidence, or in log score", "symbol", "pair")
    for estimate in estimates:
        price.add_metric([estimate.symbol], estimate.price)
        for name, model in estimate.models.items():
            error.add_metric([estimate.symbol, name], model.log_evidence_error)
            if "value" in model.state:
                value.add_metric([estimate.symbol, name], model.state["value"].mean)
        for pair, log_factor in estimate.log_bayes_factors.items():
            factor.add_metric([estimate.symbol, pair], log_factor)
    return [price, value, error, factor]


def _valuation_gauges(estimates: list[Estimate]) -> list[Metric]:
    mean = _gauge("fair_value", "The middle of the market", "symbol")
    sd = _gauge("fair_value_sd", "Its uncertainty", "symbol")
    volatility = _gauge("volatility", "Forecast sd of its change over some seconds", "symbol", "horizon")
    variance = _gauge("integrated_variance", "Its variance so far", "symbol")
    for estimate in estimates:
        if estimate.value:
            mean.add_metric([estimate.symbol], estimate.value.mean)
            sd.add_metric([estimate.symbol], estimate.value.sd)
        for horizon, forecast in (estimate.volatility or {}).items():
            volatility.add_metric([estimate.symbol, horizon], forecast)
        if estimate.integrated_variance is not None:
            variance.add_metric([estimate.symbol], estimate.integrated_variance)
    return [mean, sd, volatility, variance]
