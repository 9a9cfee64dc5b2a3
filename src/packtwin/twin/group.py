"""The packs that share a profile, and the path that their samples take through the estimator."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from packtwin.estimators.alarms import RULES, watch_packs
from packtwin.estimators.capacity import track_capacity
from packtwin.estimators.compiled import Floats, Ints, Records
from packtwin.estimators.denoise import denoise
from packtwin.estimators.estimates import estimate_samples
from packtwin.estimators.fade import fade_prior
from packtwin.estimators.fusion_choices import FUSIONS
from packtwin.estimators.mismatch import judge_fit
from packtwin.estimators.ordering import order_samples
from packtwin.estimators.reading import read_ticks
from packtwin.estimators.reserves import REACH
from packtwin.estimators.samples import SAMPLE
from packtwin.estimators.screening import screen_values
from packtwin.estimators.ticks import gather_ticks
from packtwin.estimators.traces import extend_traces
from packtwin.estimators.wear import count_wear
from packtwin.estimators.windows import slide_windows
from packtwin.twin.alerts import AlertEvent, pack_event
from packtwin.twin.health import Health, HealthReporter, seed_of
from packtwin.twin.past import Tests
from packtwin.twin.profile import Profile
from packtwin.twin.settings import PackSettings
from packtwin.twin.state import State
from packtwin.twin.twin import describe

_LABELS = dict.fromkeys(("pack_id", "site", "rack", "profile"), pl.String)


@dataclass(frozen=True)
class Stepped:
    """What one step of a group gave, still as records."""

    group: "Group"
    samples: Records
    estimates: Records
    report_at: Ints
    """Indices into `samples`, with a wear in `reports` for each."""
    reports: Records
    events: Records

    def health(self) -> Iterator[Health]:
        for row, wear in zip(self.samples["pack"][self.report_at], self.reports, strict=True):
            yield self.group.health(row, wear)

    def alerts(self) -> Iterator[AlertEvent]:
        group = self.group
        for event, sample in zip(self.events, self.samples[self.events["index"]], strict=True):
            row = sample["pack"]
            yield pack_event(group.names[row], group.settings[row], group.rules[row], event, float(sample["stamp_s"]))


class Group:
    def __init__(self, profile: Profile, stride_s: float, sisters: Records | None, feed_back: bool) -> None:
        self.profile, self._stride_s, self._feed_back = profile, stride_s, feed_back
        self.state = State.empty(16, profile.window_dtype)
        self.rules, self._reaches = np.zeros(16, RULES), np.zeros(16, REACH)
        self.names: list[str] = []
        self.settings: list[PackSettings] = []
        self._labels = pl.DataFrame(schema=_LABELS)
        self._reporter = HealthReporter(fade_prior(profile.sisters if sisters is None else sisters))

    def add(self, pack_id: str, settings: PackSettings, tests: Tests | None) -> int:
        """Make room for a pack, and return its row."""
        row = len(self.names)
        self.names.append(pack_id)
        self.settings.append(settings)
        if row == len(self.rules):
            self.state = self.state.with_room_for(row + 1)
            self.rules, self._reaches = (
                np.resize(array, len(self.state.packs)) for array in (self.rules, self._reaches)
            )
        self.state.packs[row] = settings.declared
        self.rules[row], self._reaches[row] = (record[0] for record in settings.rules)
        self.rules["phase"][row] = seed_of(pack_id) / 2**32
        if tests:
            self.state.begin_from(row, tests)
        return row

    def step(self, rows: Ints, input_rows: Ints, columns: Mapping[str, Floats]) -> Stepped:
        """Every stage is one pass over all packs. `columns` has the names of `SAMPLE`, in volts and amperes."""
        state, profile, cell = self.state, self.profile, self.profile.cell
        given = np.zeros(len(rows), dtype=SAMPLE)
        given["pack"], given["row"] = rows, input_rows
        for name, column in columns.items():
            given[name] = column
        given["voltage_v"] /= state.packs["series"][rows]
        given["current_c"] /= state.packs["capacity_ah"][rows]

        samples = order_samples(state.clocks, given)
        screen_values(state.screens, state.packs, samples, profile.nearly_full_v)
        smooth = denoise(state.denoisers, samples)
        ticks, progress = gather_ticks(state.counters, samples, smooth, cell.hysteresis_width, self._stride_s)
        tracked = track_capacity(state.trackers, cell, profile.warm_c, state.packs, ticks, self._feed_back)
        readings = read_ticks(state.readers, cell, ticks)
        if profile.tracing:
            tokens = extend_traces(state.windows, profile.tracing, samples, smooth, progress, tracked["gain"])
        else:
            tokens = slide_windows(state.windows, ticks, readings)
        answers = profile.network(tokens)
        beliefs = FUSIONS[profile.fusion](state.filters, cell, profile.tuning, ticks, readings, answers)
        judgements = judge_fit(state.judges, cell, state.packs, ticks, readings, answers, beliefs)
        estimates = estimate_samples(state.latests, smooth, progress, ticks, tracked, readings, beliefs, judgements)
        reports = count_wear(state.wears, self.rules, samples, progress, ticks, readings, tracked, estimates)
        return Stepped(self, samples, estimates, *reports, watch_packs(state.alarms, self.rules, samples, estimates))

    def describe(self, rows: Ints, estimates: Records) -> pl.DataFrame:
        """A table with the fields of `Estimate`, from a pack's row for each estimate."""
        if len(self._labels) < len(self.names):
            new = zip(self.names[len(self._labels) :], self.settings[len(self._labels) :], strict=True)
            labels = [(name, pack.site, pack.rack, pack.profile_name) for name, pack in new]
            self._labels = pl.concat([self._labels, pl.DataFrame(labels, _LABELS, orient="row")], rechunk=True)
        packs, rules, reaches = self.state.packs[rows], self.rules[rows], self._reaches[rows]
        return describe(self._labels[rows], self.profile.cell, packs, rules, reaches, estimates)

    def health(self, row: int, wear: Records) -> Health:
        return self._reporter.report(self.names[row], self.settings[row], wear)
