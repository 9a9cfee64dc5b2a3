"""Marks by which a run is known again, under another name or in another file."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from packtwin.estimators.compiled import Floats

SAMPLES, FEWEST_CHANGES, MARKS_A_RUN = 16, 8, 4
_FACTORS = np.cumprod(np.full(SAMPLES, 0x9E3779B97F4A7C15, dtype=np.uint64))


def _digests(voltage_v: Floats) -> list[int]:
    """Of every stretch of a few samples in which a cell's voltage keeps changing, in rising order."""
    levels = np.rint(voltage_v[np.abs(voltage_v) < 1e6] * 9973).astype(np.int64).view(np.uint64)
    if len(levels) < SAMPLES:
        return []
    lively = sliding_window_view(np.diff(levels) != 0, SAMPLES - 1).sum(axis=1) >= FEWEST_CHANGES
    digests: list[int] = np.unique((sliding_window_view(levels, SAMPLES) @ _FACTORS)[lively]).tolist()
    return digests


def marks_of(voltage_v: Floats) -> list[str]:
    """The lowest few digests, which fall anywhere in the run."""
    return [f"{digest:016x}" for digest in _digests(voltage_v)[:MARKS_A_RUN]]


def bears_mark(voltage_v: Floats, marks: list[str]) -> bool:
    return bool(marks) and not set(marks).isdisjoint(f"{digest:016x}" for digest in _digests(voltage_v))
