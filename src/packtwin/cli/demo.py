"""`packtwin demo`."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer


def demo(seed: Annotated[int, typer.Option(min=0, help="Seeds the simulation.")] = 0) -> None:
    """Replay a small simulated station and print its twins."""
    import numpy as np

    from packtwin.cli.replay import replay
    from packtwin.replay.station import FLEET_TOML, simulate_station

    print(
        "A simulated station: 3 racks of 4 LFP packs, for 4 hours. The first run compiles for about a minute.",
        flush=True,
    )
    with tempfile.TemporaryDirectory() as folder:
        recording, fleet = Path(folder, "station.parquet"), Path(folder, "fleet.toml")
        simulate_station(3, 4, 4.0, np.random.default_rng(seed)).write_parquet(recording)
        fleet.write_text(FLEET_TOML, encoding="utf-8")
        replay([recording], fleet=fleet)
