"""The JSON messages that cross Kafka. The schemas in docs/schemas are generated from these models."""

from datetime import datetime
from itertools import repeat
from typing import Annotated, Literal, Self

import msgspec
import polars as pl
from pydantic import BaseModel, Field

from packtwin.twin.columns import Columns, as_lists
from packtwin.twin.health import Health, microseconds
from packtwin.twin.twin import Estimate

LONGEST_ID = 200
ISO_TIMES = pl.col(pl.Datetime("us", "UTC")).dt.strftime("%Y-%m-%dT%H:%M:%S%.6fZ")
_EstimateRow = msgspec.defstruct("EstimateRow", ["version", "id", *Estimate.model_fields], gc=False)


class Telemetry(msgspec.Struct, gc=False):
    """One sample of one pack. A message holds one, or an array of them. Unknown fields are ignored."""

    pack_id: Annotated[str, msgspec.Meta(min_length=1, max_length=LONGEST_ID)]
    time: Annotated[float | str, msgspec.Meta(description="Unix seconds, or ISO 8601. Without a zone it is UTC.")]
    voltage_v: float | None
    current_a: Annotated[float | None, msgspec.Meta(description="Positive when charging.")]
    temperature_c: float | None = None
    bms_soc: Annotated[float | None, msgspec.Meta(description="A fraction from 0 to 1.")] = None
    cell_voltage_min_v: float | None = None
    cell_voltage_max_v: float | None = None
    temperature_min_c: float | None = None
    temperature_max_c: float | None = None


class EstimateMessage(Estimate):
    """A pack's estimate at one sample. A message holds an array of these."""

    version: Literal[1]
    id: str = Field(description="The same each time this estimate is delivered.")


class HealthMessage(Health):
    """A pack's health report. A message holds one."""

    version: Literal[1]
    id: str = Field(description="The same each time this report is delivered.")

    @classmethod
    def of(cls, report: Health) -> Self:
        return cls.model_construct(version=1, id=f"{report.pack_id}@{microseconds(report.time)}", **vars(report))


class DeadLetter(BaseModel):
    """Something that could not be used. A long original is split over several of these."""

    version: Literal[1] = 1
    id: str = Field(description="The source as topic:partition:offset. The same for each part and each delivery.")
    reason: str
    detail: str
    received: datetime = Field(description="The source message's Kafka timestamp.")
    key_base64: str | None = Field(description="The first kilobyte of the source's key.")
    value_base64: str | None = Field(description="This part of the original bytes. Null for a tombstone.")
    part: int = 1
    parts: int = 1


def estimate_rows(columns: Columns) -> list[msgspec.Struct]:
    """Each is written in JSON as an `EstimateMessage`, and far more quickly."""
    lists = as_lists(columns)
    ids = [f"{pack_id}@{time}" for pack_id, time in zip(lists["pack_id"], columns["time"].tolist(), strict=True)]
    return list(map(_EstimateRow, repeat(1), ids, *(lists[name] for name in Estimate.model_fields)))


def as_json_lines(table: pl.DataFrame) -> list[str]:
    return table.with_columns(ISO_TIMES).write_ndjson().split("\n")[:-1]
