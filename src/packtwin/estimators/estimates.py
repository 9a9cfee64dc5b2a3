"""From ticks back to samples: each sample's estimate is the last tick's belief, moved on by the count since."""

import math

import numpy as np

from packtwin.estimators.compiled import Records, clip, compiled

ESTIMATE = np.dtype(
    [
        ("soc", "f8"),
        ("soc_std", "f8"),
        ("soc_neural", "f8"),
        ("offset_c", "f8"),
        ("resistance_ratio", "f8"),
        ("verdict", "i8"),
        ("filter_reset", "i8"),
    ]
)
_MEASURED = [("voltage_v", "f8"), ("current_c", "f8"), ("temperature_c", "f8")]
LATEST = np.dtype([*ESTIMATE.descr, *_MEASURED, ("tick_soc", "f8"), ("tick_std", "f8"), ("gain", "f8")])
"""A pack's latest estimate and denoised sample, and what its last tick left to count on from."""


@compiled
def estimate_samples(
    latests: Records, smooth: Records, progress: Records, readings: Records, beliefs: Records, judgements: Records
) -> Records:
    estimates = np.empty(len(progress), dtype=ESTIMATE)
    for i in range(len(progress)):
        since, estimate = progress[i], estimates[i]
        latest = latests[since.pack]
        latest.filter_reset = 0
        if since.tick >= 0:
            belief, judgement = beliefs[since.tick], judgements[since.tick]
            latest.tick_soc, latest.tick_std = belief.soc, math.hypot(belief.soc_std, judgement.extra_std)
            latest.soc_neural = clip(belief.network_soc, 0.0, 1.0)
            latest.offset_c, latest.gain, latest.filter_reset = belief.offset_c, belief.gain, belief.failed
            latest.resistance_ratio, latest.verdict = readings[since.tick].ratio, judgement.verdict
        moved = latest.gain * (since.charge - latest.offset_c * since.counted_s / 3600.0)
        latest.soc = clip(latest.tick_soc + moved, 0.0, 1.0)
        # At its widest the 2 σ band just covers the whole range.
        latest.soc_std = min(
            math.sqrt(latest.tick_std**2 + since.charge_variance), max(latest.soc, 1.0 - latest.soc) / 2
        )
        latest.voltage_v, latest.current_c = smooth[i].voltage_v, smooth[i].current_c
        latest.temperature_c = smooth[i].temperature_c

        estimate.soc, estimate.soc_std, estimate.soc_neural = latest.soc, latest.soc_std, latest.soc_neural
        estimate.offset_c, estimate.resistance_ratio = latest.offset_c, latest.resistance_ratio
        estimate.verdict, estimate.filter_reset = latest.verdict, latest.filter_reset
    return estimates
