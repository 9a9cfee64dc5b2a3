"""Settle how a table is read, before its first row is handed on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import polars as pl

from packtwin.errors import InputError
from packtwin.replay.files.account import Account, some
from packtwin.replay.files.clock import Clock, choose_clock, typical_step_s
from packtwin.replay.files.long import widen
from packtwin.replay.files.measures import Measure, check_unit, choose_measure
from packtwin.replay.files.names import OWN, Column, Found, is_long
from packtwin.replay.files.numbers import NumberStyle, as_text, is_given, number_style
from packtwin.replay.files.options import ReadOptions
from packtwin.replay.files.packs import Packs, find_packs
from packtwin.replay.files.sign import SignEvidence, direction, negated
from packtwin.replay.files.table import BATCH_ROWS, Progress, Table, backwards
from packtwin.replay.files.time_columns import TimeColumn
from packtwin.replay.files.units import own_unit
from packtwin.replay.files.watch import Watch
from packtwin.twin.telemetry import NUMBERS

LARGEST_CURRENT_C, LARGEST_CELL_A, HIGHEST_CELL_V = 50.0, 600.0, 5.5
_SUMMARY = r"(?i)^\W*((grand |sub)?totals?|sum(me)?|average|mean|min(imum)?|max(imum)?)\W*$"


@dataclass(frozen=True)
class Plan:
    table: Table
    packs: Packs
    clock: Clock
    measures: tuple[Measure, ...]
    as_written: bool = False
    flipped: bool = False
    state: Column | None = None
    """Gives the sign of a current that has none."""

    def batches(
        self, rows: int = BATCH_ROWS, progress: Progress | None = None, watch: Watch | None = None
    ) -> Iterator[pl.DataFrame]:
        """`pack_id`, `time` and the measured columns."""
        progress, read_time = progress or Progress(), self.clock.reader()
        positions = [*self.packs.positions, *self.clock.source.positions, *(m.column.position for m in self.measures)]
        positions += [self.state.position] if self.state else []
        labelled = self.table.form != "Parquet" and 0 not in self.packs.positions  # "Total" goes in the first column
        for chunk in self.table.chunks([*positions, *([0] if labelled else [])], rows, progress):
            packs = self.packs.read(chunk)
            batch = pl.DataFrame([packs, read_time(chunk, packs), *(measure.read(chunk) for measure in self.measures)])
            if self.flipped or self.state:
                discharging = (direction(chunk[self.state.key]) < 0) & (batch["current_a"] > 0) if self.state else None
                batch = batch.with_columns(negated(batch["current_a"], discharging))
            data = ~is_summary(chunk.select("0")) if labelled else pl.repeat(True, len(chunk), eager=True)
            if batch["time"].null_count():
                data &= ~(batch["time"].is_null() & _is_no_sample(chunk, batch))
            if not data.all():
                progress.dropped["not_data"] += len(batch) - int(data.sum())
                chunk, batch = chunk.filter(data), batch.filter(data)
            if watch:
                for role, column in [("time", self.clock.source.column), *((m.role, m.column) for m in self.measures)]:
                    watch.values(column, chunk[column.key], batch[role])
                watch.times(batch)
            if len(batch):
                yield batch


def is_summary(chunk: pl.DataFrame) -> pl.Series:
    """Whether a row has a cell that says "Total" or the like."""
    labels = pl.col(pl.String).str.contains(_SUMMARY).fill_null(False)
    return chunk.with_columns(summary=pl.any_horizontal(labels, pl.lit(False)))["summary"]


def _is_no_sample(chunk: pl.DataFrame, batch: pl.DataFrame) -> pl.Series:
    return (batch["voltage_v"].is_null() & batch["current_a"].is_null()) | is_summary(chunk)


def style_of(
    table: Table, found: Found, roles: tuple[str, ...], options: ReadOptions
) -> tuple[NumberStyle, pl.DataFrame]:
    """How the numbers are written, and a sample of the columns for these roles, for time and for the pack."""
    columns = [column for role in (*roles, "time", "pack_id") for column in found.get(role, [])]
    progress = Progress()
    sample = table.sample([column.position for column in columns], progress)
    if progress.dropped["malformed_row"] > 3 * len(sample):
        raise InputError(
            f"most rows do not have the header's {len(table.header)} fields. If the numbers have decimal commas, "
            "save the file with semicolons between its fields."
        )
    numbers = {column.name: sample[column.key] for column in columns if column.role != "pack_id"}
    return number_style(numbers, options.decimal, table.delimiter), sample


def _is_newest_first(plan: Plan) -> bool:
    """Only if nearly all of the file runs backwards."""
    read_time, forward, back = replace(plan.clock, wraps_daily=False).reader(), 0, 0
    for chunk in plan.table.chunks([*plan.packs.positions, *plan.clock.source.positions], 8192):
        packs = plan.packs.read(chunk)
        steps = pl.DataFrame([packs, read_time(chunk, packs)]).select(pl.col("time").diff().over("pack_id"))["time"]
        forward, back = forward + int((steps > 0).sum()), back + int((steps < 0).sum())
        if 20 * forward > back:
            return False
    return back > 1


def doubted_current(evidence: SignEvidence, current: Measure, options: ReadOptions) -> str | None:
    """A current too large for every pack. Without a capacity, that shows only for single cells."""
    if "current_a" in options.units or not len(evidence.packs) or current.unit != own_unit("current_a"):
        return None
    peak = evidence.packs["peak"].sort()[0]
    if options.capacity_ah and peak > LARGEST_CURRENT_C * options.capacity_ah > 0:
        pack = f"{options.capacity_ah:g} Ah"
    elif not current.stated and peak > LARGEST_CELL_A and (evidence.packs["volts"] < HIGHEST_CELL_V).all():
        pack = "a single cell"
    else:
        return None
    return (
        f"the column {current.column} peaks at {peak:,.5g} for {pack}. If it is in mA, pass --current-unit mA; "
        "if not, --current-unit A."
    )


def _needs_state(plan: Plan, state: Column, current: Measure) -> bool:
    """Whether the current is positive both in rows marked as charging and in those marked as discharging."""
    charging = discharging = 0
    for chunk in plan.table.chunks([state.position, current.column.position]):
        marks, signs = direction(chunk[state.key]), current.read(chunk).fill_nan(None).sign()
        charging += int(signs.filter(marks > 0).sum())
        discharging += int(signs.filter(marks < 0).sum())
    return discharging > 0 and charging >= 0


def _with_sign(plan: Plan, found: Found, options: ReadOptions, account: Account) -> Plan:
    current = next(measure for measure in plan.measures if measure.role == "current_a")
    plan = replace(plan, flipped=options.current_sign == "discharge-positive")
    told = "positive discharges, so the sign is turned" if plan.flipped else "positive charges"
    account.sign = f"{told}, as {'asked' if options.current_sign else 'the column name says'}"
    if plan.as_written:
        return plan
    states = [] if options.current_sign else found.get("state", [])
    states = [
        state
        for state in states
        if as_text(plan.table.sample([state.position])[state.key]).str.contains(r"\p{L}").any()
    ]
    state = next((state for state in states if _needs_state(plan, state, current)), None)
    evidence = SignEvidence()
    needed = tuple(measure for measure in plan.measures if measure.role in ("voltage_v", "current_a"))
    for batch in replace(plan, measures=needed).batches():
        evidence.add(batch)
        if evidence.is_overwhelming and not plan.packs.columns:
            break
    if doubt := doubted_current(evidence, current, options):
        raise InputError(doubt)
    if options.current_sign:
        return plan
    if state:
        account.sign = f"discharge is written as positive, so the sign is taken from {state}"
        return replace(plan, state=state)
    if evidence.lacks_sign:
        raise InputError(
            f"the column {current.column} is never negative, yet the voltage both rises and falls under load. Name the "
            "column that says charge or discharge with --column state=NAME, or pass --current-sign charge-positive."
        )
    charging, discharging = evidence.verdicts()
    if charging and len(charging) == len(discharging):
        raise InputError(
            f"positive current charges {some(charging)} and discharges {some(discharging)}. Say which is right with "
            "--current-sign charge-positive or --current-sign discharge-positive."
        )
    if len(discharging) > len(charging):
        account.sign = "positive discharges (the voltage falls as the current rises), so the sign is turned"
        return replace(plan, flipped=True)
    account.sign = f"positive charges ({'the voltage rises with the current' if charging else 'assumed'})"
    if not charging and evidence.packs["peak"].sum():
        account.warnings.append(
            "The voltage does not show the current's sign, so positive is taken to charge. If it discharges, pass "
            "--current-sign discharge-positive."
        )
    return plan


def make_plan(table: Table, found: Found, pack_id: str, options: ReadOptions, account: Account) -> Plan:
    clock = None
    if is_long(found):
        table, found = widen(table, found, pack_id, options, account)
        options = replace(options, units={role: own_unit(role).symbol for role in options.units}, time_zone=None)
        clock = Clock(TimeColumn(found["time"][0], "count", NumberStyle(), options))
    own = all(found[role][0].rank == OWN for role in ("time", "voltage_v", "current_a"))
    if own:  # Nothing that rests on a guess from the values, which half of the file could answer differently.
        found = {
            role: [column for column in columns if column.rank <= OWN or column.unit or "soc" not in role]
            for role, columns in found.items()
        }
    packs = find_packs(table, found, pack_id)
    style, sample = style_of(table, found, NUMBERS, options)
    chosen = {role: choose_measure(role, found, sample, style, options, account) for role in NUMBERS}
    measures = {role: measure for role, measure in chosen.items() if measure}
    for measure in measures.values():
        check_unit(measure, sample, packs.read(sample), options, account)
    if not own and "temperature_max_c" in measures and "temperature_c" not in measures:
        # The mean of the two extremes would hide a failed probe's mark in a believable value.
        measures["temperature_c"] = replace(measures["temperature_max_c"], role="temperature_c")
    if len(sample) and not any(is_given(sample[column.key]).any() for column in found["time"]):
        raise InputError(f"the column {found['time'][0]} is empty. Name the column of times with --column time=NAME.")
    clock = clock or choose_clock(table, found, packs, style, options, account, own)
    plan = Plan(table, packs, clock, tuple(measures.values()), own)
    if _is_newest_first(plan):
        plan = replace(plan, table=backwards(table))
        account.notes.append("The newest row comes first, so the rows are read from the last.")
    names = packs.read(sample).unique() if table.guessed_code_page and packs.columns else []
    if foreign := [name for name in names if not name.isascii()]:
        account.warnings.append(
            f"The file does not say how its text is encoded. If {some(sorted(foreign))} is misspelt, pass the code "
            f"page, as in --encoding cp1250, in place of {table.guessed_code_page}."
        )
    account.form = table.form
    account.columns = {"pack_id": str(packs)} | {role: str(measures[role]) for role in NUMBERS if role in measures}
    if (start := next(plan.batches(16_384), None)) is not None:
        account.period_s = typical_step_s(start["pack_id"], start["time"])
    plan = _with_sign(plan, found, options, account)
    unconverted = all(m.column.rank == OWN and m.unit == own_unit(m.role) for m in plan.measures)
    plain_time = clock.source.kind in ("count", "unix", "dated", "typed") and not clock.source.order
    account.as_written = own and unconverted and plain_time and not (account.notes or plan.flipped)
    return plan
