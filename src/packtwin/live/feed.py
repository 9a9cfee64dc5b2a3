"""A stream of tables into a station, as the demo and a shown replay run it."""

import threading
import time
from collections.abc import Iterable

import polars as pl

from packtwin.live.station import Station
from packtwin.twin.fleet import Fleet

GATHER_S, MOST_ROWS = 0.4, 30_000
"""Small tables are gathered for so long, or until there are so many rows."""
LONGEST_STEP_S = 120.0
"""Of the telemetry's time, between two rounds of the rules that compare packs."""


def feed(station: Station, fleet: Fleet, tables: Iterable[pl.DataFrame], every_s: float, stop: threading.Event) -> None:
    held: list[pl.DataFrame] = []
    taken_s, rows, first_s = 0.0, 0, None
    for table in tables:
        if stop.is_set():
            return
        held.append(table)
        rows += len(table)
        if len(table):
            first_s = table["time"][0] if first_s is None else first_s
        moved_s = ((table["time"][-1] if len(table) else None) or 0.0) - (first_s or 0.0)
        if rows and (rows >= MOST_ROWS or moved_s >= LONGEST_STEP_S or time.monotonic() - taken_s >= GATHER_S):
            taken_s = time.monotonic()
            station.take(fleet.run(pl.concat(held)), every_s)
            station.judge()
            held, rows, first_s = [], 0, None
    if rows:
        station.take(fleet.run(pl.concat(held)), every_s)
        station.judge()
