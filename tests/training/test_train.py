import numpy as np
import polars as pl
import pytest
import torch
from support import estimated, lively, packtwin, simulated

from packtwin import Fleet, FleetSettings
from packtwin.estimators import cell as model
from packtwin.estimators.network import Network
from packtwin.training.cell_fit import fit_cell
from packtwin.training.dataset import load_dataset
from packtwin.training.network_fit import Curriculum, fit_network, to_onnx
from packtwin.training.transformer import WindowTransformer
from packtwin.twin.profile import load_profile


def other_cell(load, pack_id, soc):
    """A simulated cell that neither shipped profile fits."""
    pack = simulated(load, pack_id, soc=soc, period_s=2.0, resistance_ratio=2.0)
    return pack.with_columns(pl.col("voltage_v") * 0.8 + 0.85)


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("train") / "runs.parquet"
    loads = [np.r_[np.zeros(60), lively(4500, seed, -0.45), np.full(600, -0.08)] for seed in range(4)]
    pl.concat(other_cell(load, f"run{n}", 1.0) for n, load in enumerate(loads)).write_parquet(path)
    return path


@pytest.fixture(scope="module")
def runs(recording):
    return load_dataset([recording], 2.781, 1).runs


@pytest.fixture(scope="module")
def cell(runs):
    return fit_cell(runs[1:], np.random.default_rng(0), lambda: None)


def test_the_cell_model_predicts_a_run_that_it_has_not_seen(runs, cell):
    run = runs[0]
    drives, hysteresis = model.drive_history(run.time_s, run.current_c, run.soc, 1.0, cell.hysteresis_width)
    slow_v, quick_v, _ = model.voltage_history(cell, run.soc, run.temperature_c, drives, hysteresis)
    assert np.median(np.abs(slow_v + quick_v - run.voltage_v)) < 0.002
    assert (np.diff(cell.open_circuit_v[..., model.OCV], axis=1) > 0).all()


def test_the_cell_model_knows_where_it_has_not_been(cell):
    seen = model.model_error(cell, 0.5, 25.0, -1.0)
    assert model.model_error(cell, 0.5, 25.0, 1.0) > 3 * seen


def test_the_network_learns_and_its_export_agrees(runs, cell):
    torch.manual_seed(0)
    curriculum = Curriculum(runs, cell, np.random.default_rng(0))
    tokens, soc = curriculum.draw(100)
    network = WindowTransformer(tokens)
    before = (network(tokens)[:, 0] - soc).abs().mean()
    fit_network(network, curriculum, 300, 4e-3, lambda: None)
    answers = network(tokens).detach()
    assert (answers[:, 0] - soc).abs().mean() < 0.9 * before
    exported = to_onnx(network, tokens)
    np.testing.assert_allclose(Network(exported)(tokens.numpy()), answers, atol=1e-5)
    assert b"transformer.py" not in exported


def test_train_without_labels_or_temperature_gives_a_profile_that_works_and_repeats(tmp_path, recording):
    pl.read_parquet(recording).drop("soc_ref", "temperature_c").write_csv(tmp_path / "bare.csv")
    for name in ("first", "second"):
        done = packtwin(
            "train", tmp_path / "bare.csv", "--capacity-ah", 2.781, "--steps", 200, "--out", tmp_path / name
        )
    assert "Labelled 100.0% of 20,640 samples, derived" in done.stdout
    assert "Network: 50%" in done.stdout
    first, second = load_profile(tmp_path / "first"), load_profile(tmp_path / "second")
    assert first.fingerprint == second.fingerprint
    assert first.card.left_out

    pack = other_cell(lively(1500, 99), "new", 0.75).drop("temperature_c")
    trained, shipped = (
        estimated(pack, Fleet(FleetSettings.uniform(name, 2.781)))[300:] for name in (tmp_path / "first", "nmc")
    )
    assert trained["error"].abs().mean() < 0.02 < shipped["error"].abs().mean()
    assert (trained["error"].abs() < 2 * trained["soc_std"]).mean() > 0.9
