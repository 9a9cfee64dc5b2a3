"""All that one step of a fleet gave. Each part is put into shape only when it is asked for."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import polars as pl

from packtwin.estimators.compiled import Floats, Ints, Records
from packtwin.estimators.estimates import ESTIMATE
from packtwin.twin.alerts import AlertEvent
from packtwin.twin.group import Stepped
from packtwin.twin.health import Health
from packtwin.twin.twin import ESTIMATE_SCHEMA, common_columns


class Outcome:
    def __init__(self, pack_ids: pl.Series, steps: Sequence[Stepped]) -> None:
        self._pack_ids, self._steps = pack_ids, steps

    @cached_property
    def estimates(self) -> pl.DataFrame:
        """A row for each accepted sample, in the order of the input."""
        tables = []
        for step in self._steps:
            shown = step.samples["row"] >= 0
            samples, estimates = (array if shown.all() else array[shown] for array in (step.samples, step.estimates))
            tables.append(
                self._table(samples["row"], estimates, step.group.state.packs["capacity_ah"][samples["pack"]])
            )
        return _in_order(tables or [self._table(np.empty(0, np.int64), np.empty(0, ESTIMATE), np.empty(0))])

    def _table(self, rows: Ints, estimates: Records, rated_ah: Floats) -> pl.DataFrame:
        return pl.DataFrame(
            {
                "pack_id": self._pack_ids.gather(np.ascontiguousarray(rows)),
                **common_columns(estimates, rated_ah),
                "filter_reset": estimates["filter_reset"] > 0,
                "input_row": rows,
            }
        )

    @cached_property
    def health(self) -> list[Health]:
        """A pack reports at its first sample, soon after a capacity observation, and otherwise once an hour."""
        return [report for step in self._steps for report in step.health()]

    @cached_property
    def alerts(self) -> list[AlertEvent]:
        """The alerts that were raised and cleared by the rules that need only one pack's samples."""
        return [event for step in self._steps for event in step.alerts()]

    def published(self, every_s: float) -> pl.DataFrame:
        """All fields of a twin's estimate, at each pack's first sample in each `every_s` of Unix time. At 0, at all."""
        tables = []
        for step in self._steps:
            due = step.samples["row"] >= 0
            if every_s:
                due &= ~(np.floor(step.estimates["time_s"] / every_s) <= np.floor(step.estimates["newest_s"] / every_s))
            if due.any():
                table = step.group.describe(step.samples["pack"][due], step.estimates[due])
                tables.append(table.with_columns(input_row=step.samples["row"][due]))
        return _in_order(tables).drop("input_row") if tables else ESTIMATE_SCHEMA.to_frame()


def _in_order(tables: list[pl.DataFrame]) -> pl.DataFrame:
    table = pl.concat(tables)
    return table if table["input_row"].is_sorted() else table.sort("input_row")
