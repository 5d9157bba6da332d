"""Many faults on three brokers, under both deliveries.

python -m tests.support.soak [FAULTS] [SEED]
"""

import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

from deploy.kafka.broker import Trio
from tests.support.chaos import BROKER_FAULTS, DELIVERIES, MODELS, SERVICE, WORKER_FAULTS, Chaos
from tests.support.kafka import Deployment

# Kafka fails over in a third of its usual time, so that many failovers fit in one run.
BROKERS = {
    "broker.session.timeout.ms": 3000,
    "broker.heartbeat.interval.ms": 750,
    "replica.lag.time.max.ms": 6000,
    "min.insync.replicas": 2,
    "num.network.threads": 1,
    "num.io.threads": 2,
}
_COUNTED = ("restoring", "restored", "interrupted", "damaged_snapshot")


def soak(count=200, seed=1):
    kinds = (*WORKER_FAULTS, *BROKER_FAULTS)
    faults = [kinds[index % len(kinds)] for index in range(count)]
    random.Random(seed).shuffle(faults)
    began, folder = time.monotonic(), Path(tempfile.mkdtemp(prefix="soak-"))
    print(f"The logs are in {folder}, and stay there if anything fails.", file=sys.stderr)
    with ExitStack() as stack:
        trio = Trio(folder, BROKERS)
        stack.callback(trio.stop, signal.SIGKILL)
        trio.start()
        deployments = [
            stack.enter_context(
                closing(Deployment(trio, folder, 4, **MODELS, service=SERVICE | {"delivery": each}))
            )
            for each in DELIVERIES
        ]
        chaos = Chaos(deployments, faults, seed)
        counts = chaos.run()
    print(f"{count} faults in {(time.monotonic() - began) / 60:.0f} minutes: {dict(Counter(faults))}")
    for delivery, target, (estimates, rejects) in zip(DELIVERIES, chaos.targets, counts, strict=True):
        workers, repeats = target.deployment.workers, target.deployment.repeats
        logged = {name: sum(len(worker.events(name)) for worker in workers) for name in _COUNTED}
        print(
            f"{delivery}: {estimates:,} estimates and {rejects:,} rejects, none lost or different, "
            f"{repeats:,} repeated; {target.failed_commands} commands run again; events {logged}"
        )
        assert not logged["damaged_snapshot"]
    shutil.rmtree(folder)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the brokers are stopped
    soak(*map(int, sys.argv[1:]))
