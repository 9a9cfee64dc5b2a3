"""Messages as tables."""

from collections.abc import Iterable
from functools import cache
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

import polars as pl
from pydantic import AwareDatetime, BaseModel

_TYPES: dict[Any, pl.DataType] = {
    str: pl.String(),
    int: pl.Int64(),
    float: pl.Float64(),
    bool: pl.Boolean(),
    list[str]: pl.List(pl.String),
    AwareDatetime: pl.Datetime("us", "UTC"),
}


def _column_type(annotation: Any) -> pl.DataType | None:
    if get_origin(annotation) in (Union, UnionType):
        return _column_type(get_args(annotation)[0])
    return _TYPES.get(type(get_args(annotation)[0]) if get_origin(annotation) is Literal else annotation)


@cache
def schema_of(model: type[BaseModel]) -> pl.Schema:
    """A column for each field that holds no further model."""
    annotations = {name: field.annotation for name, field in model.model_fields.items()}
    annotations |= {name: field.return_type for name, field in model.model_computed_fields.items()}
    return pl.Schema({name: kind for name, annotation in annotations.items() if (kind := _column_type(annotation))})


def models_table(model: type[BaseModel], items: Iterable[BaseModel]) -> pl.DataFrame:
    rows = list(items)
    return pl.DataFrame({name: [getattr(row, name) for row in rows] for name in schema_of(model)}, schema_of(model))
