"""What is said of a pack at a sample. At its latest sample, with its health, that is its twin."""

import numpy as np
import polars as pl
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from packtwin.estimators.cell import CellModel
from packtwin.estimators.compiled import Bools, Floats, Records
from packtwin.estimators.mismatch import RANGE, VERDICTS
from packtwin.estimators.reserves import find_reserves
from packtwin.estimators.screening import COARSE, FAULTS
from packtwin.twin.health import Health
from packtwin.twin.tables import schema_of
from packtwin.twin.telemetry import FROM_BMS
from packtwin.twin.thresholds import Limits

_VERDICTS = pl.Series(VERDICTS)
_LIMITS = tuple(Limits.model_fields)
"""In the order of the first alert rules."""


class Estimate(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    pack_id: str
    time: AwareDatetime = Field(description="Of the sample, in UTC.")
    soc: float = Field(description="A fraction of the pack's present capacity.")
    soc_std: float
    soc_neural: float = Field(description="The network's latest output.")
    trusted: bool = Field(description="False if the profile does not fit, or voltage or current is stale or inverted.")
    voltage_v: float | None = Field(description="Denoised. Null if the sample had no believable value.")
    current_a: float | None = Field(description="As voltage_v. The offset is not taken off.")
    temperature_c: float | None = Field(description="As voltage_v.")
    bms_soc: float | None = Field(description="As the BMS gave it, if believable. So are the next four.")
    cell_voltage_min_v: float | None
    cell_voltage_max_v: float | None
    temperature_min_c: float | None
    temperature_max_c: float | None
    capacity_ah: float = Field(description="The capacity in use: the rated one until capacity_measured is true.")
    capacity_std_ah: float
    capacity_measured: bool
    deliverable_kwh: float = Field(description="Down to the lowest SOC allowed, before losses.")
    deliverable_std_kwh: float
    absorbable_kwh: float = Field(description="Up to the highest SOC allowed, before losses.")
    absorbable_std_kwh: float
    time_to_empty_s: float | None = Field(description="At the last minute's current. Null unless it is discharging.")
    time_to_full_s: float | None
    discharge_limit_kw: float = Field(description="For 10 s, within the limits of voltage and current.")
    charge_limit_kw: float
    current_offset_a: float = Field(description="What the current sensor reads when no current flows.")
    resistance_ratio: float = Field(description="The pack's quick resistance over the profile's.")
    profile_fit: str = Field(description=f"One of {', '.join(VERDICTS)}. The last three are mismatches.")
    profile_mismatch: bool
    limits_exceeded: list[str] = Field(description="The keys of the limits that this sample breaks.")
    data_quality: float = Field(description="The share of about the last 100 samples that had no fault.")
    sensor_faults: list[str] = Field(description=f"Any of {', '.join(FAULTS)}.")
    clock_steps: int = Field(description="How often the pack's clock has stepped back. It orders before `time`.")
    filter_resets: int = Field(description="Failed filter updates since the pack was first seen.")
    site: str
    rack: str | None
    profile: str
    series: int
    rated_capacity_ah: float


class Twin(Estimate):
    """A pack's latest estimate and health."""

    health: Health | None = None
    samples: dict[str, int] = {}
    """Samples accepted, samples dropped by reason, and values rejected. Empty in a twin that `serve` has kept."""


def common_columns(estimates: Records, rated_ah: Floats) -> dict[str, object]:
    """What both `Fleet.step` and `describe` say of estimates."""
    return {
        "time": pl.Series(np.rint(estimates["time_s"] * 1e6).astype(np.int64)).cast(pl.Datetime("us", "UTC")),
        **{name: estimates[name] for name in ("soc", "soc_std", "soc_neural")},
        "capacity_ah": estimates["capacity"] * rated_ah,
        "capacity_std_ah": estimates["capacity_std"] * rated_ah,
        "capacity_measured": estimates["measured"] > 0,
        "trusted": estimates["trusted"] > 0,
        "current_offset_a": estimates["offset_c"] * rated_ah,
        "resistance_ratio": estimates["resistance_ratio"],
        "profile_fit": _VERDICTS.gather(estimates["verdict"]),
        "profile_mismatch": estimates["verdict"] >= RANGE,
    }


def _lists(names: tuple[str, ...]) -> pl.Series:
    """The list of names for each pattern of bits."""
    return pl.Series(
        [[name for bit, name in enumerate(names) if bits >> bit & 1] for bits in range(1 << len(names))],
        dtype=pl.List(pl.String),
    )


_FAULT_LISTS, _LIMIT_LISTS = _lists(FAULTS), _lists(_LIMITS)


def _exceeded(estimates: Records, rules: Records) -> Bools:
    def either(first: str, second: str) -> Floats:
        return np.where(np.isnan(estimates[first]), estimates[second], estimates[first])

    values = [
        *(estimates["soc"], estimates["soc"]),
        *(either("cell_voltage_min_v", "voltage_v"), either("cell_voltage_max_v", "voltage_v")),
        *(estimates["current_c"], -estimates["current_c"]),
        *(either("temperature_min_c", "temperature_c"), either("temperature_max_c", "temperature_c")),
    ]
    beyond: Bools = rules["sign"][:, : len(values)] * (np.transpose(values) - rules["limit"][:, : len(values)]) > 0
    return beyond


def describe(
    labels: pl.DataFrame, cell: CellModel, packs: Records, rules: Records, reaches: Records, estimates: Records
) -> pl.DataFrame:
    """A table with the fields of `Estimate`. Each argument but the cell has a row for each estimate."""
    rated_ah, series = packs["capacity_ah"], packs["series"]
    reserves, kilo = find_reserves(cell, reaches, estimates), rated_ah * series / 1000
    columns = {
        **common_columns(estimates, rated_ah),
        "voltage_v": estimates["voltage_v"] * series,
        "current_a": estimates["current_c"] * rated_ah,
        **{name: estimates[name] for name in ("temperature_c", *FROM_BMS)},
        "limits_exceeded": _LIMIT_LISTS.gather(_exceeded(estimates, rules) @ (1 << np.arange(len(_LIMITS)))),
        "data_quality": estimates["good_share"].round(3),
        "sensor_faults": _FAULT_LISTS.gather(estimates["faults"] % COARSE),
        **{name: estimates[name].astype(np.int64) for name in ("clock_steps", "filter_resets")},
        "series": series,
        "rated_capacity_ah": rated_ah,
    }
    for way, (energy, end, power) in enumerate(
        (("deliverable", "empty", "discharge"), ("absorbable", "full", "charge"))
    ):
        columns[f"{energy}_kwh"] = kilo * reserves["energy"][:, way]
        columns[f"{energy}_std_kwh"] = kilo * reserves["energy_std"][:, way]
        columns[f"time_to_{end}_s"] = reserves["seconds"][:, way].round()
        columns[f"{power}_limit_kw"] = kilo * reserves["power"][:, way]
    return pl.DataFrame(columns, nan_to_null=True).hstack(labels).select(list(Estimate.model_fields))


ESTIMATE_SCHEMA = schema_of(Estimate)
