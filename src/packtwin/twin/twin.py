"""What is said of a pack at a sample. At its latest sample, that is its twin."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import polars as pl
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from packtwin.estimators.compiled import Floats, Records
from packtwin.estimators.mismatch import RANGE, VERDICTS
from packtwin.twin.settings import Limits, PackSettings

_VERDICTS = pl.Series(VERDICTS)
_LIMITED = {
    "soc": "soc",
    "cell_voltage": "voltage_v",
    "temperature": "temperature_c",
    "charge_current": "current_c",
    "discharge_current": "current_c",
}


class Estimate(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    pack_id: str
    time: AwareDatetime = Field(description="Of the sample, in UTC.")
    soc: float = Field(description="A fraction of the pack's present capacity.")
    soc_std: float
    soc_neural: float = Field(description="The network's latest output.")
    voltage_v: float | None = Field(description="Denoised. Null if the sample had no believable value.")
    current_a: float | None = Field(description="As voltage_v. The offset is not taken off.")
    temperature_c: float | None = Field(description="As voltage_v.")
    current_offset_a: float = Field(description="What the current sensor reads when no current flows.")
    resistance_ratio: float = Field(description="The pack's quick resistance over the profile's.")
    profile_fit: str = Field(description=f"One of {', '.join(VERDICTS)}. The last three are mismatches.")
    profile_mismatch: bool
    limits_exceeded: list[str] = Field(description="The keys of the fleet file's limits that this sample breaks.")
    filter_resets: int = Field(description="Failed filter updates since the pack was first seen.")
    site: str
    rack: str | None
    profile: str
    series: int
    rated_capacity_ah: float


class Twin(Estimate):
    """A pack's latest estimate."""

    samples: dict[str, int] = {}
    """Samples accepted, samples dropped by reason, and values rejected. Empty in a twin that came through Kafka."""


def common_columns(estimates: Records, capacity_ah: Floats) -> dict[str, object]:
    """What both `Fleet.step` and `describe` say of estimates."""
    return {
        "time": pl.Series(np.rint(estimates["time_s"] * 1e6).astype(np.int64)).cast(pl.Datetime("us", "UTC")),
        **{name: estimates[name] for name in ("soc", "soc_std", "soc_neural")},
        "capacity_ah": capacity_ah,
        "current_offset_a": estimates["offset_c"] * capacity_ah,
        "resistance_ratio": estimates["resistance_ratio"],
        "profile_fit": _VERDICTS.gather(estimates["verdict"]),
        "profile_mismatch": estimates["verdict"] >= RANGE,
    }


@cache
def _checks(limits: Limits, capacity_ah: float) -> list[tuple[str, str, float, float]]:
    """Each limit that is set, as (key, field, factor, bound). It is broken when field × factor > bound."""
    checks = []
    for key, limit in limits:
        if limit is not None:
            quantity, sign = key.split("_min")[0].split("_max")[0], -1.0 if "_min" in key else 1.0
            factor = {"charge_current": capacity_ah, "discharge_current": -capacity_ah}.get(quantity, sign)
            checks.append((key, _LIMITED[quantity], factor, sign * limit))
    return checks


def describe(pack_ids: Sequence[str], settings: Sequence[PackSettings], estimates: Records) -> pl.DataFrame:
    """A table with the fields of `Estimate`, from one id, one pack's settings and one estimate for each row."""
    capacity_ah = np.array([pack.capacity_ah for pack in settings], dtype=np.float64)
    series = np.array([pack.series for pack in settings], dtype=np.int64)
    exceeded = [
        ",".join(
            key for key, field, factor, bound in _checks(pack.limits, pack.capacity_ah) if row[field] * factor > bound
        )
        for pack, row in zip(settings, estimates, strict=True)
    ]
    texts = {
        "pack_id": pack_ids,
        "site": [pack.site for pack in settings],
        "rack": [pack.rack for pack in settings],
        "profile": [pack.profile_name for pack in settings],
        "limits_exceeded": exceeded,
    }
    columns = {
        **{name: pl.Series(values, dtype=pl.String) for name, values in texts.items()},
        **common_columns(estimates, capacity_ah),
        "voltage_v": estimates["voltage_v"] * series,
        "current_a": estimates["current_c"] * capacity_ah,
        "temperature_c": estimates["temperature_c"],
        "filter_resets": estimates["filter_resets"],
        "series": series,
        "rated_capacity_ah": capacity_ah,
    }
    table = pl.DataFrame(columns, nan_to_null=True)
    return table.with_columns(pl.col("limits_exceeded").str.extract_all(r"\w+")).select(list(Estimate.model_fields))
