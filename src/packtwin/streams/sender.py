"""Send recordings to the telemetry topic, one JSON sample a message, keyed by pack."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl
from kafka import KafkaProducer
from kafka.errors import KafkaError

from packtwin.replay.files import Account, ReadOptions
from packtwin.replay.merge import Playlist
from packtwin.streams.settings import KafkaSettings
from packtwin.streams.topics import TELEMETRY, ensure_topics, explained
from packtwin.twin.telemetry import MEASURED, REQUIRED

MOST_UNCONFIRMED = 20_000
DELIVERY_TIMEOUT_MS = 120_000


@dataclass
class Sent:
    offered: int = 0
    confirmed: int = 0
    failures: Counter[str] = field(default_factory=Counter)
    malformed_rows: int = 0
    accounts: list[Account] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    stopped: bool = False

    def _confirm(self, _: object) -> None:
        self.confirmed += 1

    def _fail(self, error: Exception) -> None:
        self.failures[type(error).__name__] += 1


def _shifted_to_now(batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Move the first sample to the present. Whole seconds keep each time's fraction as it was."""
    shift_s = None
    for batch in batches:
        times = batch["time"].filter(batch["time"].is_finite())
        if shift_s is None and len(times):
            shift_s = round(time.time() - times[0])
        yield batch.with_columns(pl.col("time") + (shift_s or 0))


def _copied(batches: Iterable[pl.DataFrame], copies: int) -> Iterator[pl.DataFrame]:
    """Each sample once for each copy, whose pack id ends in its number."""
    numbers = pl.DataFrame({"copy": [f"-{number:0{len(str(copies))}}" for number in range(1, copies + 1)]})
    for batch in batches:
        for part in batch.iter_slices(max(MOST_UNCONFIRMED // 4 // copies, 1)) if len(batch) else [batch]:
            crossed = part.join(numbers, how="cross", maintain_order="left_right")
            yield crossed.with_columns(pl.col("pack_id") + pl.col("copy")) if copies > 1 else part


def send_files(
    files: list[Path],
    kafka: KafkaSettings,
    *,
    speed: float | None,
    copies: int,
    shift_to_now: bool,
    on_progress: Callable[[float], None],
    should_stop: Callable[[], bool],
    reading: ReadOptions | None = None,
) -> Sent:
    playlist = Playlist(files, speed, reading)

    def watched() -> Iterator[pl.DataFrame]:
        for batch in playlist:
            yield batch
            on_progress(playlist.share_read)

    sent = send_tables(_copied(_shifted_to_now(watched()) if shift_to_now else watched(), copies), kafka, should_stop)
    sent.malformed_rows, sent.accounts, sent.passed_over = (
        playlist.malformed_rows,
        playlist.accounts,
        playlist.passed_over,
    )
    return sent


def _messages(batch: pl.DataFrame) -> list[bytes]:
    """An optional field that no sample of the batch has is left out."""
    batch = batch.select("pack_id", "time", *MEASURED).fill_nan(None)
    fields = [column.name for column in batch if column.name in REQUIRED or column.null_count() < len(batch)]
    return batch.select(fields).write_ndjson().encode().splitlines()


def send_tables(batches: Iterable[pl.DataFrame], kafka: KafkaSettings, should_stop: Callable[[], bool]) -> Sent:
    """Stops at the first message that the broker does not confirm, so that what did arrive has no hole in it."""
    ensure_topics(kafka, TELEMETRY)
    topic, sent = kafka.name(TELEMETRY), Sent()
    options = {"linger_ms": 20, "batch_size": 131_072, "delivery_timeout_ms": DELIVERY_TIMEOUT_MS}
    with explained(kafka), closing(KafkaProducer(**kafka.client_options(), **options)) as producer:
        for batch in batches:
            while sent.offered - sent.confirmed > MOST_UNCONFIRMED and not (sent.failures or should_stop()):
                time.sleep(0.01)
            sent.stopped = should_stop()
            if sent.stopped or sent.failures:
                break
            try:
                for pack_id, value in zip(batch["pack_id"], _messages(batch), strict=True):
                    sent.offered += 1
                    producer.send(topic, value, pack_id.encode()).add_callback(sent._confirm).add_errback(sent._fail)
            except KafkaError as error:
                sent._fail(error)
        producer.flush()
    return sent
