"""A small simulated station: LFP packs in racks, on arbitrage and frequency response."""

import numpy as np
import polars as pl

from packtwin.replay.duty import frequency_response
from packtwin.replay.simulator import simulate_cell
from packtwin.twin.profile import load_profile

SERIES, PARALLEL = 416, 135
RATED_AH = 280.0
START_S = 1_767_225_600.0  # 2026-01-01T00:00:00Z
FLEET_TOML = f"""\
[site]
name = "Simulated station"
profile = "lfp"
capacity_ah = {RATED_AH}
series = {SERIES}
parallel = {PARALLEL}

[[racks]]
match = "{{rack}}-p*"
"""


def simulate_station(racks: int, packs_a_rack: int, hours: float, rng: np.random.Generator) -> pl.DataFrame:
    """Telemetry at 1 Hz with `soc_ref`. Packs differ in capacity, resistance, temperature and sensor errors."""
    cell = load_profile("lfp").cell
    seconds = int(hours * 3600)
    packs = []
    for rack in range(1, racks + 1):
        # Top up, rest, sell, and then hold the grid's frequency.
        schedule = np.array([0.3, 0.0, -rng.uniform(0.25, 0.5), 0.0])[
            np.searchsorted([0.25, 0.3, 0.7], np.arange(seconds) / seconds)
        ]
        schedule[int(0.7 * seconds) :] = frequency_response(rng, seconds - int(0.7 * seconds), 0.5)
        for pack in range(1, packs_a_rack + 1):
            health = rng.uniform(0.93, 1.0)
            temperature_c = np.full(seconds, rng.uniform(22, 30))
            voltage_v, current_c, soc = simulate_cell(
                cell,
                schedule / health,
                temperature_c,
                1.0,
                rng.uniform(0.7, 0.85),
                1.0,
                rng.uniform(0.95, 1.15),
                (2.6, 3.58),
            )
            columns = {
                "pack_id": f"r{rack:02}-p{pack:02}",
                "time": START_S + np.arange(seconds),
                "voltage_v": SERIES * (voltage_v + rng.normal(0, 0.001, seconds)),
                "current_a": RATED_AH * (health * current_c + rng.normal(0, 0.005) + rng.normal(0, 0.001, seconds)),
                "temperature_c": temperature_c + rng.normal(0, 0.2, seconds),
                "soc_ref": soc,
            }
            packs.append(pl.DataFrame(columns))
    return pl.concat(packs).sort("time", maintain_order=True)
