"""Marks by which a run is known again, under another name or in another file."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from packtwin.estimators.compiled import Floats

SAMPLES, FEWEST_LEVELS, LEAST_SPAN_V, MARKS_A_RUN = 32, 20, 0.04, 4
LEVELS_A_VOLT = 9973
"""A prime, so that no round voltage lies on the edge between two levels."""
_FACTORS = np.cumprod(np.full(SAMPLES, 0x9E3779B97F4A7C15, dtype=np.uint64))


def _digests(voltage_v: Floats) -> list[int]:
    """Of every stretch of a few samples under a moving load, in rising order. Two rests can agree to the last digit."""
    levels = np.rint(voltage_v[np.abs(voltage_v) < 1e6] * LEVELS_A_VOLT).astype(np.int64)
    if len(levels) < SAMPLES:
        return []
    stretches = sliding_window_view(levels, SAMPLES)
    lively = 1 + np.count_nonzero(np.diff(np.sort(stretches)), axis=1) >= FEWEST_LEVELS
    lively &= np.ptp(stretches, axis=1) >= LEAST_SPAN_V * LEVELS_A_VOLT
    digests: list[int] = np.unique(stretches[lively].astype(np.uint64) @ _FACTORS).tolist()
    return digests


def marks_of(voltage_v: Floats) -> list[str]:
    """The lowest few digests, which fall anywhere in the run."""
    return [f"{digest:016x}" for digest in _digests(voltage_v)[:MARKS_A_RUN]]


def bears_mark(voltage_v: Floats, marks: list[str]) -> bool:
    return bool(marks) and not set(marks).isdisjoint(f"{digest:016x}" for digest in _digests(voltage_v))
