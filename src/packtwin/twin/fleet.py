"""The fleet step: telemetry of many packs in, an estimate for each sample out."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from packtwin.errors import InputError
from packtwin.estimators.compiled import Floats, Ints, Records
from packtwin.estimators.estimates import ESTIMATE
from packtwin.estimators.screening import COUNTERS
from packtwin.estimators.ticks import STRIDE_S
from packtwin.twin.group import Group
from packtwin.twin.settings import FleetSettings, PackSettings
from packtwin.twin.telemetry import as_telemetry
from packtwin.twin.twin import Twin, common_columns, describe

CHUNK_ROWS = 32_768
"""A larger frame is taken in pieces, which bounds the memory of the stages."""
STRIDE_LIMITS_S = (1.0, 120.0)


def check_stride(stride_s: float) -> float:
    if not STRIDE_LIMITS_S[0] <= stride_s <= STRIDE_LIMITS_S[1]:
        raise InputError(f"The stride must be {STRIDE_LIMITS_S[0]:g} to {STRIDE_LIMITS_S[1]:g} s, not {stride_s:g}.")
    return float(stride_s)


class _Place(NamedTuple):
    settings: PackSettings
    group: int
    row: int


class Fleet:
    """The estimator for every pack of a fleet. It knows nothing of files, brokers or the wall clock.

    A pack's results depend only on its own samples so far: not on how they were batched, on other packs, or on
    a `save` and `restore` in between. `stride_s` is how often, in a pack's own time, the network and filter run.
    """

    def __init__(self, settings: FleetSettings, *, stride_s: float = STRIDE_S) -> None:
        self._settings, self._stride_s = settings, check_stride(stride_s)
        self._groups: list[Group] = []
        self._places: dict[str, _Place] = {}
        self._unplaced: Counter[str] = Counter()

    def step(self, telemetry: Any) -> pl.DataFrame:
        """Take in a table in the telemetry columns, and return a row for each accepted sample, in the same order.

        The table is a polars or pandas DataFrame, an Arrow table, a dict of columns or a list of messages.
        `Group.step` is the path of a sample from here.
        """
        frame = as_telemetry(telemetry)
        rows, estimates, capacity_ah = self._step(frame)
        return pl.DataFrame(
            {
                "pack_id": frame["pack_id"].gather(rows),
                **common_columns(estimates, capacity_ah),
                "filter_reset": estimates["filter_reset"] > 0,
                "input_row": rows,
            }
        )

    def _step(self, frame: pl.DataFrame) -> tuple[Ints, Records, Floats]:
        """The rows that were accepted, with the estimate and the pack's capacity at each."""
        groups, rows = self._locate(frame["pack_id"])
        columns = [frame[name].to_numpy() for name in ("time", "voltage_v", "current_a", "temperature_c")]
        accepted, capacity_ah = np.zeros(len(frame), dtype=bool), np.empty(len(frame))
        estimates = np.empty(len(frame), dtype=ESTIMATE)
        for number, group in enumerate(self._groups):
            own = np.flatnonzero(groups == number)
            capacity_ah[own] = group.state.packs["capacity_ah"][rows[own]]
            for start in range(0, len(own), CHUNK_ROWS):
                chunk = own[start : start + CHUNK_ROWS]
                taken, found = group.step(rows[chunk], *(column[chunk] for column in columns))
                accepted[chunk[taken]], estimates[chunk[taken]] = True, found
        if accepted.all():
            return np.arange(len(frame)), estimates, capacity_ah
        return np.flatnonzero(accepted), estimates[accepted], capacity_ah[accepted]

    def _locate(self, pack_ids: pl.Series) -> tuple[Ints, Ints]:
        """Each sample's group and row. The group is -1 for a pack that the settings do not describe."""
        distinct = pack_ids.unique(maintain_order=True)
        places = [self._place(pack_id) for pack_id in distinct]
        table = np.array([place[1:] if place else (-1, -1) for place in places], dtype=np.int64).reshape(-1, 2)
        groups, rows = table[pack_ids.cast(pl.Enum(distinct)).to_physical().to_numpy()].T
        if None in places:
            nameless = int((pack_ids == "").sum())
            self._unplaced.update(no_pack_id=nameless, unknown_pack=int((groups < 0).sum()) - nameless)
        return groups, rows

    def _place(self, pack_id: str) -> _Place | None:
        if pack_id not in self._places and pack_id and (settings := self._settings.for_pack(pack_id)):
            profiles = [group.profile for group in self._groups]
            if settings.profile not in profiles:
                self._groups.append(Group(settings.profile, self._stride_s))
                profiles.append(settings.profile)
            number = profiles.index(settings.profile)
            self._places[pack_id] = _Place(settings, number, self._groups[number].add(settings))
        return self._places.get(pack_id)

    def _heard(self, pack_ids: Iterable[str] | None) -> Iterable[tuple[str, PackSettings, Group, int]]:
        """Those of the packs, or of all packs, that have an accepted sample."""
        for pack_id in self._places if pack_ids is None else pack_ids:
            if (place := self._places.get(pack_id)) and self._groups[place.group].state.screens["accepted"][place.row]:
                yield pack_id, place.settings, self._groups[place.group], place.row

    def twins(self, pack_ids: Iterable[str] | None = None) -> dict[str, Twin]:
        """The latest twin of these packs, or of all."""
        heard = list(self._heard(pack_ids))
        latest = np.array([group.state.latests[row] for _, _, group, row in heard], dtype=ESTIMATE)
        table = describe([name for name, *_ in heard], [settings for _, settings, *_ in heard], latest)
        return {
            name: Twin(**fields, samples={counter: group.state.screens[row][counter] for counter in COUNTERS})
            for (name, _, group, row), fields in zip(heard, table.iter_rows(named=True), strict=True)
        }

    def counts(self) -> dict[str, int]:
        """Over all packs: samples accepted, samples dropped by reason, values rejected, and filter resets."""
        states = [group.state for group in self._groups]
        counts = {name: sum(int(state.screens[name].sum()) for state in states) for name in COUNTERS}
        counts["filter_resets"] = sum(int(state.latests["filter_resets"].sum()) for state in states)
        return counts | {name: self._unplaced[name] for name in ("no_pack_id", "unknown_pack")}

    def save(self, pack_ids: Iterable[str] | None = None) -> dict[str, bytes]:
        """The estimator state of these packs, or of all."""
        return {name: group.state.save(row, group.profile) for name, _, group, row in self._heard(pack_ids)}

    def restore(self, states: Mapping[str, bytes]) -> dict[str, str]:
        """Carry on from saved states, and return the packs whose state is damaged, with the reason.

        Those packs start afresh. Packs that the settings do not describe are passed over.
        """
        damaged = {}
        for pack_id, saved in states.items():
            if place := self._place(pack_id):
                group = self._groups[place.group]
                if reason := group.state.restore(place.row, group.profile, saved):
                    damaged[pack_id] = reason
        return damaged


class PublishingFleet(Fleet):
    """A fleet that also says which estimates to publish."""

    def due_estimates(self, telemetry: pl.DataFrame, every_s: float) -> pl.DataFrame:
        """Step, and describe each pack's first sample in each `every_s` of Unix time. At 0, all samples."""
        frame = as_telemetry(telemetry)
        rows, estimates, _ = self._step(frame)
        if every_s:
            due = np.floor(estimates["time_s"] / every_s) != np.floor(estimates["previous_time_s"] / every_s)
            rows, estimates = rows[due], estimates[due]
        pack_ids = frame["pack_id"].gather(rows).to_list()
        return describe(pack_ids, [self._places[pack_id].settings for pack_id in pack_ids], estimates)


def compile_now() -> None:
    """Compile the estimator, or load it from the cache, ahead of the first real sample."""
    sample = {"pack_id": "a", "time": 0.0, "voltage_v": 3.7, "current_a": 0.0}
    Fleet(FleetSettings.uniform("nmc", 1.0)).step([sample])
