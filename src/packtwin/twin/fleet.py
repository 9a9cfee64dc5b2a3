"""The fleet step: telemetry of many packs in, an estimate for each sample out."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from packtwin.errors import InputError
from packtwin.estimators.compiled import Ints
from packtwin.estimators.ordering import ORDER_COUNTS
from packtwin.estimators.screening import VALUE_COUNTS
from packtwin.estimators.ticks import STRIDE_S
from packtwin.twin.group import Group
from packtwin.twin.outcome import Outcome
from packtwin.twin.past import sister_curves, tests_by_pack
from packtwin.twin.settings import FleetSettings
from packtwin.twin.telemetry import MEASURED, as_telemetry
from packtwin.twin.twin import Twin

CHUNK_ROWS = 32_768
"""A larger frame is taken in pieces, which bounds the memory of the stages."""
STRIDE_LIMITS_S = (1.0, 120.0)
_IN_SAMPLE = {name: name for name in MEASURED} | {"time": "stamp_s", "current_a": "current_c"}


def check_stride(stride_s: float) -> float:
    if not STRIDE_LIMITS_S[0] <= stride_s <= STRIDE_LIMITS_S[1]:
        raise InputError(f"The stride must be {STRIDE_LIMITS_S[0]:g} to {STRIDE_LIMITS_S[1]:g} s, not {stride_s:g}.")
    return float(stride_s)


class _Place(NamedTuple):
    group: int
    row: int


class Fleet:
    """The estimator for every pack of a fleet. It knows nothing of files, brokers or the wall clock.

    A pack's results depend only on its own samples so far: not on how they were batched, on other packs, or on
    a `save` and `restore` in between.

    `stride_s` is how often, in a pack's own time, the network and filter run. `prior` and `past` are tables with
    the columns `pack_id, cycle, capacity_ah`: the lives of sister cells, in place of the profile's, and earlier
    capacity tests of these packs, which a pack without saved state begins from. Without `feedback` the SOC is
    worked out from the rated capacity.
    """

    def __init__(
        self,
        settings: FleetSettings,
        *,
        stride_s: float = STRIDE_S,
        prior: Any = None,
        past: Any = None,
        feedback: bool = True,
    ) -> None:
        self._settings, self._stride_s, self._feedback = settings, check_stride(stride_s), feedback
        self._sisters = None if prior is None else sister_curves(pl.DataFrame(prior))
        self._past = {} if past is None else tests_by_pack(pl.DataFrame(past))
        self._groups: list[Group] = []
        self._places: dict[str, _Place] = {}
        self._unplaced: Counter[str] = Counter()

    def step(self, telemetry: Any) -> pl.DataFrame:
        """Take in a table in the telemetry columns, and return a row for each accepted sample, in the same order.

        The table is a polars or pandas DataFrame, an Arrow table, a dict of columns or a list of messages.
        """
        return self.run(telemetry).estimates

    def run(self, telemetry: Any) -> Outcome:
        """As `step`, with the health reports and alerts too. `Group.step` is the path of a sample from here."""
        frame = as_telemetry(telemetry)
        groups, rows = self._locate(frame["pack_id"])
        columns = {field: frame[name].to_numpy() for name, field in _IN_SAMPLE.items()}
        steps = []
        for number, group in enumerate(self._groups):
            own = np.flatnonzero(groups == number)
            for start in range(0, len(own), CHUNK_ROWS):
                chunk = own[start : start + CHUNK_ROWS]
                steps.append(group.step(rows[chunk], chunk, {name: column[chunk] for name, column in columns.items()}))
        return Outcome(frame["pack_id"], steps)

    def _locate(self, pack_ids: pl.Series) -> tuple[Ints, Ints]:
        """Each sample's group and row. The group is -1 for a pack that the settings do not describe."""
        distinct = pack_ids.unique(maintain_order=True)
        places = [self._place(pack_id) for pack_id in distinct]
        table = np.array([place or (-1, -1) for place in places], dtype=np.int64).reshape(-1, 2)
        groups, rows = table[pack_ids.cast(pl.Enum(distinct)).to_physical().to_numpy()].T
        if None in places:
            nameless = int((pack_ids == "").sum())
            self._unplaced.update(no_pack_id=nameless, unknown_pack=int((groups < 0).sum()) - nameless)
        return groups, rows

    def _place(self, pack_id: str) -> _Place | None:
        if pack_id not in self._places and pack_id and (settings := self._settings.for_pack(pack_id)):
            profiles = [group.profile for group in self._groups]
            if settings.profile not in profiles:
                self._groups.append(Group(settings.profile, self._stride_s, self._sisters, self._feedback))
                profiles.append(settings.profile)
            number = profiles.index(settings.profile)
            row = self._groups[number].add(pack_id, settings, self._past.get(pack_id))
            self._places[pack_id] = _Place(number, row)
        return self._places.get(pack_id)

    def _heard(self, pack_ids: Iterable[str] | None) -> Iterable[tuple[str, Group, int]]:
        """Those of the packs, or of all packs, that have an accepted sample."""
        for pack_id in self._places if pack_ids is None else pack_ids:
            if (place := self._places.get(pack_id)) and self._groups[place.group].state.clocks["accepted"][place.row]:
                yield pack_id, self._groups[place.group], place.row

    def twins(self, pack_ids: Iterable[str] | None = None) -> dict[str, Twin]:
        """The latest twin of these packs, or of all."""
        heard, twins = list(self._heard(pack_ids)), {}
        for group in self._groups:
            state, rows = group.state, np.array([row for _, own, row in heard if own is group], dtype=np.int64)
            for row, fields in zip(rows, group.describe(rows, state.latests[rows]).iter_rows(named=True), strict=True):
                samples = {name: state.clocks[row][name] for name in ORDER_COUNTS}
                samples |= {name: state.screens[row][name] for name in VALUE_COUNTS}
                twins[fields["pack_id"]] = Twin(**fields, health=group.health(row, state.wears[row]), samples=samples)
        return {pack_id: twins[pack_id] for pack_id, _, _ in heard}

    def counts(self) -> dict[str, int]:
        """Over all packs: samples accepted, samples dropped by reason, values rejected, and filter resets."""
        states = [group.state for group in self._groups]
        counts = {name: sum(int(state.clocks[name].sum()) for state in states) for name in ORDER_COUNTS}
        counts |= {name: sum(int(state.screens[name].sum()) for state in states) for name in VALUE_COUNTS}
        counts["filter_resets"] = sum(int(state.latests["filter_resets"].sum()) for state in states)
        return counts | {name: self._unplaced[name] for name in ("no_pack_id", "unknown_pack")}

    def save(self, pack_ids: Iterable[str] | None = None) -> dict[str, bytes]:
        """The estimator state of these packs, or of all."""
        return {name: group.state.save(row, group.profile) for name, group, row in self._heard(pack_ids)}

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


def compile_now() -> None:
    """Compile the estimator, or load it from the cache, ahead of the first real sample."""
    sample = {"pack_id": "a", "time": 0.0, "voltage_v": 3.7, "current_a": 0.0}
    fleet = Fleet(FleetSettings.uniform("nmc", 1.0), past=[{"pack_id": "a", "cycle": 1, "capacity_ah": 1.0}])
    fleet.step([sample])
    fleet.twins()
