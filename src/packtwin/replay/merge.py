"""Several recordings as one stream in time order, and that stream paced by the wall clock."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from packtwin.errors import InputError
from packtwin.replay.reader import BATCH_ROWS, Recording

LONGEST_SILENCE_S = 3600.0
"""A longer gap in a recording is played as this long, so that one wrong time stamp cannot stall a replay."""
_BEAT_S = 0.05


def _with_clock(batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Add `clock`, the latest time so far. Sorting by it keeps a file's own order, late samples and all."""
    latest = -np.inf
    for batch in batches:
        times = np.nan_to_num(batch["time"].to_numpy(), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        clock = np.maximum.accumulate(np.maximum(times, latest))
        latest = clock[-1]
        yield batch.with_columns(clock=clock)


def merge_by_time(recordings: Sequence[Recording]) -> Iterator[pl.DataFrame]:
    """Every file's header is checked at the start, but a file is held open only while its time is being played."""
    starts = [next(_with_clock(recording.batches(256)), None) for recording in recordings]
    waiting = sorted(
        ((start["clock"][0], index) for index, start in enumerate(starts) if start is not None), reverse=True
    )
    del starts
    for recording in recordings:
        recording.share_read = 0.0
    playing: list[tuple[pl.DataFrame, Iterator[pl.DataFrame]]] = []
    while waiting or playing:
        horizon = min((head["clock"][-1] for head, _ in playing), default=np.inf)
        if waiting and waiting[-1][0] <= horizon:
            rest = _with_clock(recordings[waiting.pop()[1]].batches(max(BATCH_ROWS // (1 + len(playing)), 1024)))
            playing.append((next(rest), rest))
            continue
        due, remaining = [], []
        for head, rest in playing:
            count = int(np.searchsorted(head["clock"].to_numpy(), horizon, side="right"))
            due.append(head[:count])
            if (following := head[count:] if count < len(head) else next(rest, None)) is not None:
                remaining.append((following, rest))
        playing = remaining
        yield pl.concat(due).sort("clock", maintain_order=True).drop("clock")


def pace(
    batches: Iterable[pl.DataFrame],
    speed: float,
    now: Callable[[], float] = time.monotonic,
    sleep: Callable[[float], None] = time.sleep,
) -> Iterator[pl.DataFrame]:
    """Hand on each sample when it is due, at `speed` seconds of recording a second."""
    began, played_s, latest = None, 0.0, -np.inf
    for batch in _with_clock(batches):
        began = now() if began is None else began
        clock = batch["clock"].to_numpy()
        with np.errstate(invalid="ignore"):
            steps_s = np.nan_to_num(np.diff(clock, prepend=latest), posinf=0.0).clip(max=LONGEST_SILENCE_S)
        due_s = played_s + np.cumsum(steps_s) / speed
        played_s, latest, start = due_s[-1], clock[-1], 0
        while start < len(batch):
            end = int(np.searchsorted(due_s, now() - began, side="right"))
            # A waiting replay still yields, so that it can be stopped.
            yield batch[start:end].drop("clock")
            start = end
            if start < len(batch):
                sleep(_BEAT_S)


class Playlist:
    """Files to play: merged by time, and paced if there is a speed."""

    def __init__(self, paths: Sequence[Path], speed: float | None) -> None:
        if speed is not None and not 0 < speed < math.inf:
            raise InputError(f"The speed must be greater than 0, not {speed:g}.")
        self._recordings, self._speed = [Recording(path) for path in paths], speed

    def __iter__(self) -> Iterator[pl.DataFrame]:
        batches = merge_by_time(self._recordings)
        return pace(batches, self._speed) if self._speed else batches

    @property
    def share_read(self) -> float:
        size = sum(recording.size for recording in self._recordings)
        return sum(recording.share_read * recording.size for recording in self._recordings) / (size or 1)

    @property
    def malformed_rows(self) -> int:
        return sum(recording.ragged_rows for recording in self._recordings)
