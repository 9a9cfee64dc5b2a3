"""Replay recordings through a fleet."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from packtwin.errors import InputError
from packtwin.replay.merge import Playlist
from packtwin.replay.output import TableWriter
from packtwin.replay.plot import SocPlot
from packtwin.twin.fleet import Fleet
from packtwin.twin.store import TwinStore
from packtwin.twin.telemetry import REQUIRED
from packtwin.twin.twin import Twin


@dataclass(frozen=True)
class ReplaySummary:
    twins: dict[str, Twin]
    """Of the packs that had a sample accepted."""
    counts: dict[str, int]
    """As `Fleet.counts`, for this replay alone, and `malformed_row`."""
    mismatched: dict[str, str]
    """The packs that the profile failed to fit at any time, with the latest kind of evidence."""
    damaged_states: dict[str, str]
    """The packs that started afresh because their stored state could not be read."""
    rmse_points: float | None
    within_2_std: float | None
    """These two are against `soc_ref`, where the recordings have it."""
    stopped: bool
    seconds: float


class _Tally:
    def __init__(self) -> None:
        self.packs: set[str] = set()
        self.mismatched: dict[str, str] = {}
        self.labelled, self.covered, self.squares = 0, 0, 0.0

    def add(self, estimates: pl.DataFrame) -> None:
        self.packs.update(estimates["pack_id"].unique())
        flagged = estimates.filter("profile_mismatch").unique("pack_id", keep="last")
        self.mismatched.update(zip(flagged["pack_id"], flagged["profile_fit"], strict=True))
        labelled = estimates.filter(pl.col("soc_ref").is_finite())
        error = (labelled["soc"] - labelled["soc_ref"]).abs()
        self.labelled += len(error)
        self.covered += int((error <= 2 * labelled["soc_std"]).sum())
        self.squares += float((error**2).sum())


def _check_distinct(inputs: list[Path], outputs: list[Path]) -> None:
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        if path.resolve() in taken:
            raise InputError(
                f"{path} would be overwritten, and this replay also needs it. Give the output another name."
            )
        taken.add(path.resolve())


def _check_any_used(counts: Counter[str]) -> None:
    """Samples that a store has seen before are no mistake. Nothing usable at all is."""
    if not counts["accepted"] + counts["duplicate"] + counts["out_of_order"]:
        reasons = ", ".join(f"{name.replace('_', ' ')}: {count:,}" for name, count in counts.items() if count)
        advice = " Time must be ISO 8601 or Unix seconds, not milliseconds." if counts["bad_time"] else ""
        advice += " No pattern in the fleet file matches these packs." if counts["unknown_pack"] else ""
        raise InputError(f"No sample could be used ({reasons or 'the recordings have no rows'}).{advice}")


def replay_files(
    files: str | Path | Iterable[str | Path],
    fleet: Fleet,
    *,
    out: str | Path | None = None,
    plot: str | Path | None = None,
    store: str | Path | None = None,
    speed: float | None = None,
    on_progress: Callable[[float], None] = lambda share: None,
    should_stop: Callable[[], bool] = lambda: False,
) -> ReplaySummary:
    """Run recordings through a fleet, merged by time, in bounded memory.

    The store is written last, so it never claims a sample whose estimate is missing from `out`. After an error
    both are as they were, and the same replay can be run again. A replay that is told to stop keeps what it did.
    """
    began = time.monotonic()
    paths = [Path(file) for file in ([files] if isinstance(files, str | Path) else files)]
    _check_distinct(paths, [Path(path) for path in (out, plot, store) if path])
    playlist = Playlist(paths, speed)
    picture, tally, stopped = SocPlot(Path(plot)) if plot else None, _Tally(), False

    with ExitStack() as closing:
        twin_store = closing.enter_context(TwinStore(store)) if store else None
        damaged = fleet.restore(twin_store.states()) if twin_store else {}
        counts = Counter({name: -count for name, count in fleet.counts().items()})
        with ExitStack() as writing:
            empty = fleet.step({name: [] for name in REQUIRED}).drop("input_row")
            writer = writing.enter_context(TableWriter(Path(out), empty)) if out else None
            for batch in playlist:
                if stopped := should_stop():
                    break
                estimates = fleet.step(batch)
                if writer:
                    writer.write(estimates.drop("input_row"))
                estimates = estimates.with_columns(batch["soc_ref"].gather(estimates["input_row"]))
                tally.add(estimates)
                if picture:
                    picture.add(estimates)
                on_progress(playlist.share_read)
            counts.update(fleet.counts(), malformed_row=playlist.malformed_rows)
            if not stopped:
                _check_any_used(counts)
        if picture:
            picture.save()
        twins = fleet.twins(sorted(tally.packs))
        if twin_store:
            twin_store.write(twins, fleet.save(twins))

    return ReplaySummary(
        twins=twins,
        counts=dict(counts),
        mismatched=tally.mismatched,
        damaged_states=damaged,
        rmse_points=100 * math.sqrt(tally.squares / tally.labelled) if tally.labelled else None,
        within_2_std=tally.covered / tally.labelled if tally.labelled else None,
        stopped=stopped,
        seconds=time.monotonic() - began,
    )
