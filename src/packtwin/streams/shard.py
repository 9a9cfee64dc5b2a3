"""A shard: the packs of one partition, as one worker holds them. Frames in, messages out, and no I/O."""

import logging
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import polars as pl

from packtwin.streams import monitor
from packtwin.streams.checkpoints import Checkpoint, checkpoint_key, encode_checkpoint, newest_checkpoints
from packtwin.streams.frames import DamagedFrameError, decode_frame
from packtwin.streams.outbox import Origin, Outgoing, alert_message, dead_letters
from packtwin.streams.topics import CHECKPOINTS, ESTIMATES, HEALTH, LARGEST_SENT
from packtwin.twin.fleet import Fleet
from packtwin.twin.messages import HealthMessage, estimate_messages
from packtwin.twin.settings import FleetSettings

log = logging.getLogger("packtwin")
MOST_PACKS = 100_000
"""In one partition. It keeps a sender that invents ids from using up the memory."""
_ESTIMATES_A_MESSAGE = 500


@dataclass(frozen=True)
class Estimation:
    """What all workers of a deployment must agree on, for redelivery to repeat the same outputs."""

    settings: FleetSettings
    new_fleet: Callable[[], Fleet]
    estimate_every_s: float


class Shard:
    def __init__(
        self, partition: int, next_offset: int, estimation: Estimation, records: Iterable[tuple[bytes, bytes]]
    ) -> None:
        """`next_offset` is the committed one, and `records` are those of the changelog table."""
        self.partition, self.next_offset, self.committed = partition, next_offset, next_offset
        self.unsaved_since: float | None = None
        self._estimation, self._writer = estimation, uuid.uuid4().hex[:12]
        self._fleet = estimation.new_fleet()
        newest, self._older_keys = newest_checkpoints(records, partition)
        for pack_id in self._fleet.restore({pack_id: saved.state for pack_id, saved in newest.items()}):
            log.warning("the checkpoint of the pack %r is damaged, so its estimate begins afresh", pack_id)
            del newest[pack_id]
        self.packs = set(newest)
        # A crash between a checkpoint and its commit leaves packs that have seen frames which will come again.
        self._ahead = {name: saved.next_offset for name, saved in newest.items() if saved.next_offset > next_offset}
        self._changed: set[str] = set()
        self._counts = self._fleet.counts()

    def take(self, origin: Origin, frame: bytes | None) -> list[Outgoing]:
        """Step through the next frame, and return what is to be published."""
        self.next_offset = origin.offset + 1
        self.unsaved_since = self.unsaved_since or time.monotonic()
        try:
            samples = decode_frame(frame)
        except DamagedFrameError as error:
            monitor.REJECTS.labels("bad_frame").inc()
            return list(dead_letters(origin, frame, "bad_frame", str(error)))
        if self._ahead:
            self._ahead = {name: offset for name, offset in self._ahead.items() if offset > origin.offset}
            samples = samples.filter(~pl.col("pack_id").is_in(list(self._ahead)))
        samples, letters = self._admit(origin, samples)
        with monitor.STEP_TIME.time():
            outcome = self._fleet.run(samples)
            estimates, reports = outcome.published(self._estimation.estimate_every_s), outcome.health
        self._count(estimates)
        health = [
            Outgoing(HEALTH, HealthMessage.of(report).model_dump_json().encode(), report.pack_id.encode())
            for report in reports
        ]
        return [*letters, *map(alert_message, outcome.alerts), *health, *self._messages(estimate_messages(estimates))]

    def _admit(self, origin: Origin, samples: pl.DataFrame) -> tuple[pl.DataFrame, list[Outgoing]]:
        pack_ids = samples["pack_id"].unique(maintain_order=True).to_list()
        refused = []
        for pack_id in pack_ids:
            if pack_id not in self.packs:
                if len(self.packs) < MOST_PACKS and self._estimation.settings.for_pack(pack_id):
                    self.packs.add(pack_id)
                else:
                    refused.append(pack_id)
        self._changed.update(set(pack_ids).difference(refused))
        if not refused:
            return samples, []
        if len(self.packs) < MOST_PACKS:
            reason, detail = "unknown_pack", "this worker's fleet file does not describe these packs"
        else:
            reason, detail = "too_many_packs", f"partition {self.partition} holds {MOST_PACKS:,} packs already"
        is_refused = samples["pack_id"].is_in(refused)
        monitor.REJECTS.labels(reason).inc(int(is_refused.sum()))
        original = samples.filter(is_refused).fill_nan(None).write_json().encode()
        return samples.filter(~is_refused), list(dead_letters(origin, original, reason, detail))

    def _count(self, estimates: pl.DataFrame) -> None:
        before, self._counts = self._counts, self._fleet.counts()
        counters = {"accepted": monitor.SAMPLES, "filter_resets": monitor.FILTER_RESETS}
        counters |= {name: monitor.MENDED.labels(name) for name in ("reordered", "clock_steps")}
        for name, count in self._counts.items():
            (counters.get(name) or monitor.REJECTS.labels(name)).inc(max(count - before[name], 0))
        if self._counts["filter_resets"] > before["filter_resets"]:
            log.warning("a filter update failed in partition %d; see filter_resets in its estimates", self.partition)
        monitor.ESTIMATES.labels("published").inc(len(estimates))

    def _messages(self, rows: pl.DataFrame) -> Iterator[Outgoing]:
        if 0 < len(rows) <= _ESTIMATES_A_MESSAGE and (
            len(text := rows.write_json().encode()) <= LARGEST_SENT or len(rows) == 1
        ):
            # The key keeps a pack's estimates in order, whatever the number of partitions of their topic.
            yield Outgoing(ESTIMATES, text, b"%d" % self.partition)
        elif len(rows) > 1:
            yield from self._messages(rows[: len(rows) // 2])
            yield from self._messages(rows[len(rows) // 2 :])

    def checkpoint(self) -> tuple[list[Outgoing], list[Outgoing]]:
        """The state of each pack that has changed, and what to send once that is confirmed."""
        states, self._changed = self._fleet.save(self._changed), set()
        records = [
            Outgoing(
                CHECKPOINTS,
                encode_checkpoint(Checkpoint(self.next_offset, state)),
                checkpoint_key(self.partition, self._writer, pack_id),
                self.partition,
            )
            for pack_id, state in states.items()
        ]
        older = [key for pack_id in states for key in self._older_keys.pop(pack_id, ())]
        deletions = [Outgoing(CHECKPOINTS, None, key, self.partition) for key in older]
        # Faust's recovery waits for the changelog's last offset, so that must never be one that compaction removes.
        return records, [*deletions, records[-1]] if deletions else []
