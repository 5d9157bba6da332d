"""Know which brokers are alive, so that no client waits for one that Kafka has given up.

A hung broker accepts connections and answers nothing. Left alone, aiokafka picks brokers at random and gives
each the whole request timeout, holding a lock that stops its other connections. So all metadata comes through
here, from whichever broker answers first. When a broker drops out of it, whatever waits for that broker is
ended, and aiokafka's own retries find the new leaders.

This is the one place that reaches into aiokafka's client, and so the reason why its version is bounded.
"""

from __future__ import annotations

import asyncio
import ssl
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from aiokafka import errors
from aiokafka.client import AIOKafkaClient, ConnectionGroup
from aiokafka.conn import AIOKafkaConnection, CloseReason, collect_hosts, create_conn
from aiokafka.protocol.metadata import MetadataRequest

from streamfilter.service.kafka.failures import BROKER_ERRORS, describe

Address = tuple[str, int]

_HEAD_START_SECONDS = 0.5  # of the broker that answered last, before the others are asked too
_ANSWER_SECONDS = 10.0
_WATCH_SECONDS = 0.5
_RETRY_SECONDS = 0.1


class TurnedAwayError(errors.KafkaError):  # type: ignore[misc]
    """A broker is there, and the fault is in the security settings."""


class Brokers:
    """The brokers of one cluster, as its clients in this process see them."""

    def __init__(self, bootstrap: list[str], options: dict[str, Any]) -> None:
        self._bootstrap: list[Address] = [(host, port) for host, port, _ in collect_hosts(bootstrap)]
        self._options = options
        self._known: dict[int, Address] = {}
        self.gone: set[int] = set()
        self._line: AIOKafkaConnection | None = None  # to the broker that answered last
        self._asking = asyncio.Lock()
        self._clients: set[_Client] = set()
        self._watch: asyncio.Task[None] | None = None

    @contextmanager
    def guiding(self, client: AIOKafkaClient) -> Iterator[None]:
        """Take charge of a client that has not started yet."""
        client.__class__ = _Client  # aiokafka builds its clients itself, and offers no other way in
        client.brokers, client.connecting = self, {}
        self._clients.add(client)
        self._watch = self._watch or asyncio.create_task(self._keep_watch())
        try:
            yield
        finally:
            self._clients.discard(client)
            if not self._clients:
                self._watch.cancel()
                self._watch = None
                self._hang_up()

    async def _keep_watch(self) -> None:
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            with suppress(*BROKER_ERRORS):
                await self.metadata([])

    async def metadata(self, topics: Collection[str] | None, create: bool = False) -> Any:
        """Return the first answer about these topics, or about all. Only `create` lets asking create one."""
        request = MetadataRequest(None if topics is None else list(topics), create)
        async with self._asking, asyncio.timeout(_ANSWER_SECONDS):
            answer = await self._race(request)
        live = {node: (host, port) for node, host, port, *_ in answer.brokers}
        self._known |= live
        newly_gone, self.gone = self._known.keys() - live.keys() - self.gone, self._known.keys() - live.keys()
        for client in list(self._clients) if newly_gone else ():
            client.give_up(newly_gone)
        return answer

    async def _race(self, request: MetadataRequest) -> Any:
        attempts: list[asyncio.Task[tuple[Any, AIOKafkaConnection]]] = []
        try:
            if self._line and self._line.connected():
                attempts.append(asyncio.create_task(_ask(self._line, request)))
                await asyncio.wait(attempts, timeout=_HEAD_START_SECONDS)
            if not any(map(_has_answered, attempts)):
                addresses = dict.fromkeys([*self._bootstrap, *self._known.values()])
                attempts += [asyncio.create_task(self._call(address, request)) for address in addresses]
            while not (answered := list(filter(_has_answered, attempts))):
                if not (pending := [each for each in attempts if not each.done()]):
                    failures = [failure for each in attempts if (failure := each.exception())]
                    raise max(reversed(failures), key=lambda each: isinstance(each, TurnedAwayError))
                await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
            answer, line = answered[0].result()
            if line is not self._line:
                self._hang_up()
                self._line = line
            return answer
        finally:
            for attempt in attempts:
                if _has_answered(attempt) and (spare := attempt.result()[1]) is not self._line:
                    spare.close()
                attempt.cancel()

    async def _call(self, address: Address, request: MetadataRequest) -> tuple[Any, AIOKafkaConnection]:
        try:
            line = await create_conn(*address, **self._options)
        except ssl.SSLCertVerificationError as error:
            raise TurnedAwayError(describe(error), "check ssl_ca_file and the host's name") from None
        except (errors.SaslAuthenticationFailed, errors.AuthenticationFailedError) as error:
            raise TurnedAwayError(describe(error), "check the user and the password") from None
        except (errors.UnsupportedSaslMechanismError, errors.IllegalSaslStateError) as error:
            raise TurnedAwayError(
                type(error).__name__, "check security_protocol and sasl_mechanism"
            ) from None
        try:
            with suppress(errors.MetadataEmptyBrokerList):  # its last word, if it is about to hang up
                return await _ask(line, request)
            return await _ask(line, request)
        except BaseException as error:
            line.close()
            # A broker tells anyone its version, and refuses a token or a missing login by hanging up.
            if isinstance(error, errors.KafkaConnectionError):
                hint = "the token" if "sasl_oauth_token_provider" in self._options else "security_protocol"
                raise TurnedAwayError("the broker answered and then hung up", f"check {hint}") from None
            raise

    def _hang_up(self) -> None:
        if self._line:
            self._line.close()
        self._line = None


async def _ask(line: AIOKafkaConnection, request: MetadataRequest) -> tuple[Any, AIOKafkaConnection]:
    answer = await line.send(request)
    if not answer.brokers:
        raise errors.MetadataEmptyBrokerList
    return answer, line


def _has_answered(attempt: asyncio.Task[Any]) -> bool:
    return attempt.done() and not attempt.cancelled() and not attempt.exception()


class _Client(AIOKafkaClient):  # type: ignore[misc]
    brokers: Brokers
    connecting: dict[asyncio.Timeout, int]  # to which broker

    async def bootstrap(self) -> None:
        self.cluster.update_metadata(await self.brokers.metadata([]))
        if not self._sync_task:  # type: ignore[has-type]
            self._sync_task = asyncio.create_task(self._md_synchronizer())

    async def _metadata_update(self, cluster_metadata: Any, topics: Collection[str] | None) -> bool:
        try:
            cluster_metadata.update_metadata(await self.brokers.metadata(topics))
        except BROKER_ERRORS:
            await asyncio.sleep(_RETRY_SECONDS)
            cluster_metadata.failed_update(None)
            return False
        return True

    def get_random_node(self) -> int | None:
        node: int | None = super().get_random_node()
        alive = (each.nodeId for each in self.cluster.brokers() if each.nodeId not in self.brokers.gone)
        return next(alive, node) if node in self.brokers.gone else node

    async def _get_conn(self, node_id: int, *, group: int = ConnectionGroup.DEFAULT, **options: Any) -> Any:
        if node_id not in self.brokers.gone:
            with suppress(TimeoutError):
                async with asyncio.timeout(None) as attempt:
                    self.connecting[attempt] = node_id
                    try:
                        return await super()._get_conn(node_id, group=group, **options)
                    finally:
                        del self.connecting[attempt]
        self.force_metadata_update()
        return None

    def give_up(self, nodes: Collection[int]) -> None:
        """Fail the requests to these brokers, and the attempts to connect to them."""
        for attempt, node in self.connecting.items():
            if node in nodes and not attempt.expired():
                attempt.reschedule(0)
        for (node, _), connection in list(self._conns.items()):
            if node in nodes:
                connection.close(reason=CloseReason.CONNECTION_BROKEN)
        self.force_metadata_update()
