"""From ticks back to samples: each sample's estimate is the last tick's belief, moved on by the count since."""

import math

import numpy as np

from packtwin.estimators.compiled import Records, clip, compiled

ESTIMATE = np.dtype(
    [
        ("time_s", "f8"),
        ("previous_time_s", "f8"),  # of the pack's sample before this one; NaN if there was none
        ("soc", "f8"),
        ("soc_std", "f8"),
        # Denoised.
        ("voltage_v", "f8"),
        ("current_c", "f8"),
        ("temperature_c", "f8"),
        # As of the last tick.
        ("tick_soc", "f8"),
        ("tick_std", "f8"),
        ("soc_neural", "f8"),
        ("offset_c", "f8"),
        ("gain", "f8"),
        ("resistance_ratio", "f8"),
        ("verdict", "i8"),
        ("filter_resets", "i8"),
        ("filter_reset", "i8"),  # at this very sample
    ]
)


@compiled
def estimate_samples(
    latests: Records, smooth: Records, progress: Records, readings: Records, beliefs: Records, judgements: Records
) -> Records:
    """The estimate at each sample. `latests` holds each pack's most recent one."""
    estimates = np.empty(len(progress), dtype=ESTIMATE)
    for i in range(len(progress)):
        since = progress[i]
        latest = latests[since.pack]
        latest.previous_time_s, latest.time_s = latest.time_s if latest.soc_std else math.nan, smooth[i].time_s
        latest.filter_reset = 0
        if since.tick >= 0:
            belief, judgement = beliefs[since.tick], judgements[since.tick]
            latest.tick_soc, latest.tick_std = belief.soc, math.hypot(belief.soc_std, judgement.extra_std)
            latest.soc_neural = clip(belief.network_soc, 0.0, 1.0)
            latest.offset_c, latest.gain, latest.filter_reset = belief.offset_c, belief.gain, belief.failed
            latest.filter_resets += belief.failed
            latest.resistance_ratio, latest.verdict = readings[since.tick].ratio, judgement.verdict
        moved = latest.gain * (since.charge - latest.offset_c * since.counted_s / 3600.0)
        latest.soc = clip(latest.tick_soc + moved, 0.0, 1.0)
        # At its widest the 2 σ band just covers the whole range.
        latest.soc_std = min(
            math.sqrt(latest.tick_std**2 + since.charge_variance), max(latest.soc, 1.0 - latest.soc) / 2
        )
        latest.voltage_v, latest.current_c = smooth[i].voltage_v, smooth[i].current_c
        latest.temperature_c = smooth[i].temperature_c
        estimates[i] = latest
    return estimates
