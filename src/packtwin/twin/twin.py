"""A pack's twin: what is known of it at its latest sample."""

import math
from datetime import UTC, datetime, timedelta

from pydantic import BaseModel, ConfigDict

from packtwin.estimators.compiled import Record
from packtwin.estimators.mismatch import RANGE, VERDICTS
from packtwin.estimators.screening import COUNTERS
from packtwin.twin.settings import Limits, PackSettings
from packtwin.twin.state import State


class Twin(BaseModel):
    """Voltage, current and temperature are denoised, and None where the latest sample had no believable value."""

    model_config = ConfigDict(frozen=True)

    pack_id: str
    site: str
    rack: str | None
    profile: str
    series: int
    rated_capacity_ah: float
    time: datetime
    soc: float
    soc_std: float
    soc_neural: float
    voltage_v: float | None
    current_a: float | None
    temperature_c: float | None
    current_offset_a: float
    resistance_ratio: float
    profile_fit: str
    profile_mismatch: bool
    limits_exceeded: list[str]
    filter_resets: int
    samples: dict[str, int]
    """Since the pack was first seen: samples accepted, samples dropped by reason, and values rejected."""


def _known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def _exceeded(limits: Limits, latest: Record, capacity_ah: float) -> list[str]:
    current_a = latest["current_c"] * capacity_ah
    values = {
        "soc": latest["soc"],
        "cell_voltage": latest["voltage_v"],
        "temperature": latest["temperature_c"],
        "charge_current": current_a,
        "discharge_current": -current_a,
    }
    exceeded = []
    for key, limit in limits:
        quantity, is_lowest = key.split("_min")[0].split("_max")[0], "_min" in key
        if limit is not None and (values[quantity] < limit if is_lowest else values[quantity] > limit):
            exceeded.append(key)
    return exceeded


def twin_of(pack_id: str, settings: PackSettings, state: State, row: int) -> Twin:
    latest, screen = state.latests[row], state.screens[row]
    return Twin(
        pack_id=pack_id,
        site=settings.site,
        rack=settings.rack,
        profile=settings.profile_name,
        series=settings.series,
        rated_capacity_ah=settings.capacity_ah,
        time=datetime.fromtimestamp(0, UTC) + timedelta(seconds=screen["time_s"]),
        soc=latest["soc"],
        soc_std=latest["soc_std"],
        soc_neural=latest["soc_neural"],
        voltage_v=_known(latest["voltage_v"] * settings.series),
        current_a=_known(latest["current_c"] * settings.capacity_ah),
        temperature_c=_known(latest["temperature_c"]),
        current_offset_a=latest["offset_c"] * settings.capacity_ah,
        resistance_ratio=latest["resistance_ratio"],
        profile_fit=VERDICTS[latest["verdict"]],
        profile_mismatch=bool(latest["verdict"] >= RANGE),
        limits_exceeded=_exceeded(settings.limits, latest, settings.capacity_ah),
        filter_resets=int(state.filters[row]["resets"]),
        samples={name: int(screen[name]) for name in COUNTERS},
    )
