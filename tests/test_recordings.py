"""The shipped profiles on real recordings that they were not trained on."""

import pytest

from packtwin.training.evaluation.scenarios import read_runs
from packtwin.training.evaluation.scores import evaluate


def figures(data, name, profile, *settings):
    runs, _, _ = read_runs(sorted((data / "soc" / name / "test").glob("*.parquet")))
    evaluation = evaluate(runs, [profile], *settings, scenarios=["full", "midrun", "field", "slow"])
    assert not any("trained on" in warning for warning in evaluation.warnings)
    return {row["scenario"]: row for row in evaluation.by().to_dicts()}


@pytest.mark.parametrize(
    ("name", "profile", "capacity_ah", "bars", "network_bar"),
    [("lg-hg2", "nmc", 2.781, (0.5, 0.5, 0.7, 0.8), 0.8), ("plett-a123", "lfp", 2.07, (1.0, 2.0, 2.5, 3.0), 3.0)],
)
def test_the_right_profile_is_accurate_and_honest(data, name, profile, capacity_ah, bars, network_bar):
    scenarios = figures(data, name, profile, capacity_ah)
    assert scenarios["full"]["network_rmse"] <= network_bar
    for scenario, bar in zip(scenarios.values(), bars, strict=True):
        assert scenario["rmse"] <= bar
        assert scenario["mean_std"] <= 2 * bar
        assert scenario["within_2_std"] >= 0.9
        assert scenario["flagged"] < 0.01


@pytest.mark.parametrize("case", [("bmw-i3", "nmc", 61.75, 96), ("calce-a123", "lfp", 1.06)], ids=lambda case: case[0])
def test_the_wrong_profile_is_not_sure_of_itself(data, case):
    assert all(scenario["within_2_std"] >= 0.85 for scenario in figures(data, *case).values())
