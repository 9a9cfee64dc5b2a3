"""The package as a user gets it: outside the checkout, and without the train extra."""

import subprocess
import sys

import polars as pl
import pytest
from support import NMC, ROOT, lively, missing, simulated


def run(*command, cwd=None):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def binaries(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    run(sys.executable, "-m", "venv", folder)
    return folder / "bin"


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_replays_without_torch(tmp_path, binaries, source):
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
        target = next(tmp_path.glob("*.whl"))
    else:
        if not (ROOT / ".git").exists():
            missing("this is not a git checkout")
        target = f"git+{ROOT.as_uri()}"
    run(binaries / "pip", "uninstall", "--yes", "packtwin")
    run(binaries / "pip", "install", "--no-compile", target)
    assert "torch" not in run(binaries / "pip", "list")

    pack = simulated(lively(900))
    pack.write_csv(tmp_path / "in.csv")
    run(binaries / "packtwin", "replay", "in.csv", *NMC, "--out", "out.parquet", "--plot", "soc.png", cwd=tmp_path)
    assert pl.read_parquet(tmp_path / "out.parquet")["soc"][-1] == pytest.approx(pack["soc_ref"][-1], abs=0.02)
    train = [binaries / "packtwin", "train", "in.csv", "--capacity-ah", "1", "--out", "profile"]
    assert ".[train]" in subprocess.run(train, cwd=tmp_path, capture_output=True, text=True).stderr
