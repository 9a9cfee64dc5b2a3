"""Recordings in: reading, simulating, pacing and running them through a fleet."""
