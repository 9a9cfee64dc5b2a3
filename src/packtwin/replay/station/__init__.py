"""A simulated station: LFP packs in racks, their duty, their sensors, their past and a few planted faults."""

from packtwin.replay.station.faults import PLANTED
from packtwin.replay.station.simulation import FLEET, FLEET_TOML, SimulatedStation

__all__ = ["FLEET", "FLEET_TOML", "PLANTED", "SimulatedStation"]
