"""SOC accuracy of a profile on labelled recordings, under the four scenarios of docs/results.md.

python benchmarks/accuracy.py DATA/soc/lg-hg2/test/*.parquet --profile nmc --capacity-ah 2.781
"""

import argparse
from pathlib import Path

import numpy as np
import polars as pl

from packtwin import Fleet, FleetSettings


def _faulty(run: pl.DataFrame, sign: int, capacity_ah: float, series: int, rng: np.random.Generator) -> pl.DataFrame:
    late = run[int(0.15 * len(run)) :]
    return late.with_columns(
        pl.col("current_a") * (1 + sign / 100) + sign * capacity_ah / 50,
        pl.col("voltage_v") + rng.normal(0, 0.002 * series, len(late)),
    ).filter(rng.random(len(late)) > 0.01)


def _measure(runs: list[pl.DataFrame], settings: FleetSettings, unscored_s: float) -> dict[str, float]:
    telemetry = pl.concat(run.with_columns(pack_id=pl.lit(str(number))) for number, run in enumerate(runs))
    telemetry = telemetry.with_columns(age_s=pl.col("time") - pl.col("time").min().over("pack_id"))
    estimates = Fleet(settings).step(telemetry.drop("soc_ref"))
    rows = estimates.hstack(telemetry.select("soc_ref", "age_s")[estimates["input_row"]])
    error, network_error = (100 * (pl.col(name) - pl.col("soc_ref")) for name in ("soc", "soc_neural"))
    by_run = (
        rows.filter(pl.col("age_s") >= unscored_s)
        .group_by("pack_id")
        .agg(
            rmse=(error**2).mean().sqrt(),
            network_rmse=(network_error**2).mean().sqrt(),
            mean_std=100 * pl.col("soc_std").mean(),
            within_2_std=(error.abs() <= 200 * pl.col("soc_std")).mean(),
            flagged=pl.col("profile_mismatch").mean(),
        )
    )
    return by_run.drop("pack_id").mean().row(0, named=True)


def score(paths: list[Path], profile: str, capacity_ah: float, series: int = 1) -> dict[str, dict[str, float]]:
    """For each scenario, the mean over runs of each figure. Errors are in points of SOC."""
    runs, rng = [pl.read_parquet(path) for path in paths], np.random.default_rng(0)
    right, too_large = (FleetSettings.uniform(profile, capacity_ah * share, series) for share in (1, 1.08))
    field = [_faulty(run, sign, capacity_ah, series, rng) for run in runs for sign in (1, -1)]
    return {
        "full": _measure(runs, right, 128),
        "midrun": _measure([run[int(share * len(run)) :] for run in runs for share in (0.3, 0.6)], right, 600),
        "field": _measure(field, too_large, 600),
        "slow": _measure([run.filter((pl.col("time") // 10).is_first_distinct()) for run in field], too_large, 600),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", type=Path, nargs="+")
    parser.add_argument("--profile", required=True)
    parser.add_argument("--capacity-ah", type=float, required=True)
    parser.add_argument("--series", type=int, default=1)
    for scenario, figures in score(**vars(parser.parse_args())).items():
        print(f"{scenario:8}", "  ".join(f"{name} {value:.2f}" for name, value in figures.items()))
