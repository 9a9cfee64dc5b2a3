"""Validation: which samples a pack takes, and which of their values can be believed.

A sample that is not later than the pack's last is dropped, never sorted in, so that nothing depends on how
samples were batched and a redelivery is harmless. An impossible value becomes NaN, and the rest of its sample
is used.
"""

import math

import numpy as np

from packtwin.estimators.compiled import Bools, Record, Records, compiled

SAMPLE = np.dtype(
    [
        ("pack", "i8"),
        ("time_s", "f8"),
        ("voltage_v", "f8"),
        ("current_c", "f8"),
        ("temperature_c", "f8"),
        ("impossible_voltage", "i8"),  # set here: a voltage was given, and no cell could have it
    ]
)
"""One cell's voltage and the current in C-rate. `pack` is the row of the state arrays."""

PACK = np.dtype([("capacity_ah", "f8"), ("series", "i8"), ("size_ratio", "f8")])
"""What a pack is declared to be. `size_ratio` is the capacity of its cells over that of the profile's."""

COUNTERS = ("accepted", "duplicate", "out_of_order", "bad_time", "bad_voltage", "bad_current", "bad_temperature")
SCREEN = np.dtype([("time_s", "f8"), ("leap_s", "f8"), *[(name, "i8") for name in COUNTERS]])

CELL_VOLTAGE_V = (0.5, 5.5)
LARGEST_CURRENT_C = 50.0
TEMPERATURE_C = (-60.0, 150.0)
LATEST_TIME_S = 9e9
"""In the year 2255. Later times do not fit a timestamp in nanoseconds."""
LEAP_S = 30 * 86400.0
"""A sample this far ahead is believed only once the next agrees, or one wrong stamp would shut out all others."""


@compiled
def _in_order(screen: Record, time_s: float) -> bool:
    if not abs(time_s) < LATEST_TIME_S:
        screen.bad_time += 1
        return False
    if screen.accepted:
        if time_s == screen.time_s:
            screen.duplicate += 1
            return False
        if time_s < screen.time_s:
            screen.out_of_order += 1
            return False
        if time_s > screen.time_s + LEAP_S and not (screen.leap_s and 0.0 < time_s - screen.leap_s <= LEAP_S):
            screen.leap_s = time_s
            screen.bad_time += 1
            return False
    screen.time_s = time_s
    screen.leap_s = 0.0
    screen.accepted += 1
    return True


@compiled
def screen_samples(screens: Records, samples: Records) -> Bools:
    """Mark the samples that are taken, and blank their impossible values in place."""
    taken = np.zeros(len(samples), dtype=np.bool_)
    for i in range(len(samples)):
        sample = samples[i]
        screen = screens[sample.pack]
        taken[i] = _in_order(screen, sample.time_s)
        if not taken[i]:
            continue
        if not CELL_VOLTAGE_V[0] <= sample.voltage_v <= CELL_VOLTAGE_V[1]:
            sample.impossible_voltage = math.isfinite(sample.voltage_v)
            sample.voltage_v = math.nan
            screen.bad_voltage += 1
        if not abs(sample.current_c) <= LARGEST_CURRENT_C:
            sample.current_c = math.nan
            screen.bad_current += 1
        if sample.temperature_c < TEMPERATURE_C[0] or sample.temperature_c > TEMPERATURE_C[1]:
            sample.temperature_c = math.nan
            screen.bad_temperature += 1
    return taken
