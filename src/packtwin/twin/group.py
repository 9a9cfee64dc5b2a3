"""The packs that share a profile, and the path that their samples take through the estimator."""

import numpy as np

from packtwin.estimators.compiled import Bools, Floats, Ints, Records
from packtwin.estimators.denoise import denoise
from packtwin.estimators.estimates import estimate_samples
from packtwin.estimators.fusion import fuse
from packtwin.estimators.mismatch import judge_fit
from packtwin.estimators.reading import read_ticks
from packtwin.estimators.screening import SAMPLE, screen_samples
from packtwin.estimators.ticks import gather_ticks
from packtwin.estimators.windows import slide_windows
from packtwin.twin.profile import Profile
from packtwin.twin.settings import PackSettings
from packtwin.twin.state import State


class Group:
    def __init__(self, profile: Profile, stride_s: float) -> None:
        self.profile, self._stride_s = profile, stride_s
        self.state = State.empty(16)
        self._size = 0

    def add(self, settings: PackSettings) -> int:
        """Make room for a pack, and return its row."""
        row, self._size = self._size, self._size + 1
        self.state = self.state.with_room_for(self._size)
        cell_ah = settings.capacity_ah / settings.parallel
        self.state.packs[row] = (settings.capacity_ah, settings.series, cell_ah / self.profile.card.capacity_ah)
        return row

    def step(
        self, rows: Ints, time_s: Floats, voltage_v: Floats, current_a: Floats, temperature_c: Floats
    ) -> tuple[Bools, Records]:
        """Which samples were taken, and the estimate at each of those. Every stage is one pass over all packs."""
        state, cell = self.state, self.profile.cell
        samples = np.zeros(len(rows), dtype=SAMPLE)
        samples["pack"], samples["time_s"], samples["temperature_c"] = rows, time_s, temperature_c
        samples["voltage_v"] = voltage_v / state.packs["series"][rows]
        samples["current_c"] = current_a / state.packs["capacity_ah"][rows]

        taken = screen_samples(state.screens, samples)
        samples = samples if taken.all() else samples[taken]
        smooth = denoise(state.denoisers, samples)
        ticks, progress = gather_ticks(state.counters, samples, smooth, cell.hysteresis_width, self._stride_s)
        readings = read_ticks(state.readers, cell, ticks)
        tokens = slide_windows(state.windows, ticks, readings)
        answers = self.profile.network(tokens)
        beliefs = fuse(state.filters, cell, self.profile.tuning, ticks, readings, answers)
        judgements = judge_fit(state.judges, cell, state.packs, ticks, readings, answers, beliefs)
        return taken, estimate_samples(state.latests, smooth, progress, readings, beliefs, judgements)
