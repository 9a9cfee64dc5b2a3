"""`serve`: the estimates topic into the twin store and InfluxDB.

Each has a consumer group of its own, so an outage of the database leaves its backlog in Kafka and does not hold
up the live twin. Both write first and commit afterwards, and both writes can be repeated without harm.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from contextlib import closing
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from packtwin.errors import describe_mistakes, wrong_version
from packtwin.streams import monitor
from packtwin.streams.inbox import Inbox, Message, origin_of
from packtwin.streams.outbox import Outbox, dead_letters
from packtwin.streams.service import RETRY_S, connect, run_service, together, wait_for
from packtwin.streams.settings import Connections
from packtwin.streams.topics import DEAD_LETTER, ESTIMATES, ensure_topics
from packtwin.twin.influx import InfluxUnavailableError, InfluxWriter, to_line
from packtwin.twin.messages import EstimateMessage
from packtwin.twin.store import LiveStore

log = logging.getLogger("packtwin")
STORE, INFLUX = "store", "influx"
MOST_MESSAGES = 40
LINES_A_WRITE = 5000
_ARRAY = TypeAdapter(list[EstimateMessage])

Sink = Callable[[Sequence[Message]], Awaitable[bool]]
"""Writes messages. False if it gave up, so that they must not be committed."""


def _estimates(message: Message) -> list[EstimateMessage] | str:
    """A message's estimates, or what is wrong with it."""
    value = message.value or b""
    try:
        return _ARRAY.validate_json(b"[%b]" % value if value.lstrip().startswith(b"{") else value)
    except ValidationError as error:
        for mistake in error.errors():
            if mistake["loc"][-1:] == ("version",) and type(mistake["input"]) is int and mistake["input"] > 1:
                raise wrong_version("An estimate", mistake["input"], 1) from None
        return describe_mistakes(error)


def _into_store(store: LiveStore, outbox: Outbox) -> Sink:
    async def write(messages: Sequence[Message]) -> bool:
        estimates: list[EstimateMessage] = []
        for message in messages:
            if isinstance(found := _estimates(message), str):
                monitor.REJECTS.labels("bad_estimate").inc()
                await outbox.send(dead_letters(origin_of(message), message.value, "bad_estimate", found))
            else:
                estimates += found
        store.update(estimates)
        monitor.ESTIMATES.labels(STORE).inc(len(estimates))
        return True

    return write


def _into_influx(writer: InfluxWriter, outbox: Outbox, stop: asyncio.Event) -> Sink:
    async def persist(lines: list[str]) -> dict[str, str] | None:
        """Try until the database answers, or until told to stop."""
        complaint = None
        while True:
            try:
                refused = await asyncio.to_thread(writer.write, lines)
            except InfluxUnavailableError as error:
                if complaint is None:
                    log.warning("InfluxDB at %s; history waits in Kafka", complaint := error)
                monitor.INFLUX_UP.set(0)
                if await wait_for(stop, RETRY_S):
                    return None
            else:
                if complaint:
                    log.info("InfluxDB takes writes again")
                monitor.INFLUX_UP.set(1)
                return refused

    async def write(messages: Sequence[Message]) -> bool:
        found = [(message, _estimates(message)) for message in messages]
        lined = [
            (message, list(map(to_line, estimates))) for message, estimates in found if isinstance(estimates, list)
        ]
        lines = [line for _, own in lined for line in own]
        refused: dict[str, str] = {}
        for start in range(0, len(lines), LINES_A_WRITE):
            if (outcome := await persist(lines[start : start + LINES_A_WRITE])) is None:
                return False
            refused |= outcome
        for message, own in lined:
            if bad := [line for line in own if line in refused]:
                log.warning("InfluxDB refused %d points, now in the dead-letter topic: %s", len(bad), refused[bad[0]])
                monitor.REJECTS.labels("influx_refused").inc(len(bad))
                await outbox.send(
                    dead_letters(origin_of(message), "\n".join(bad).encode(), "influx_refused", refused[bad[0]])
                )
        monitor.ESTIMATES.labels(INFLUX).inc(len(lines) - len(refused))
        return True

    return write


async def _drain_into(sink: Sink, inbox: Inbox, stop: asyncio.Event) -> None:
    async with inbox:
        while not stop.is_set():
            batches = await inbox.take(MOST_MESSAGES)
            if batches and await sink([message for messages in batches.values() for message in messages]):
                await inbox.commit({place: messages[-1].offset + 1 for place, messages in batches.items() if messages})


def run_sinks(connections: Connections, store_path: Path, host: str, port: int) -> None:
    kafka = connections.kafka
    connect(lambda: ensure_topics(kafka, ESTIMATES, DEAD_LETTER))
    store = LiveStore(store_path)
    log.info("keeping the twins of %s.* on %s in %s", kafka.prefix, kafka.servers, store_path)

    async def main(stop: asyncio.Event) -> None:
        readiness = monitor.Readiness(STORE)
        async with monitor.monitored(host, port, readiness), Outbox(kafka) as outbox:
            # The group is named for the store, so that a new store is filled from the start of the topic.
            inbox = Inbox(kafka, ESTIMATES, f"{STORE}.{store.identity()}", STORE, readiness)
            stages = [_drain_into(_into_store(store, outbox), inbox, stop)]
            if connections.influx:
                sink = _into_influx(InfluxWriter(connections.influx), outbox, stop)
                stages.append(_drain_into(sink, Inbox(kafka, ESTIMATES, INFLUX, INFLUX, monitor.Readiness()), stop))
            with closing(store):
                await together(*stages)

    run_service(main)
