"""Write tables to CSV or Parquet as they come. The file appears whole or not at all."""

import os
from pathlib import Path
from types import TracebackType
from typing import Self

import polars as pl
from pyarrow import parquet

from packtwin.errors import InputError

_GROUP_ROWS = 65_536
_FORMULA = r"^([=+\-@\t\r])"


class TableWriter:
    def __init__(self, path: Path, empty: pl.DataFrame) -> None:
        """`empty` gives the columns."""
        if path.suffix.lower() not in (".csv", ".parquet"):
            raise InputError(f"{path}: the output's name must end in .csv or .parquet.")
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        path.parent.mkdir(parents=True, exist_ok=True)
        self._path, self._partial = path, path.with_name(f".{path.name}.{os.getpid()}.partial")
        self._file = self._partial.open("wb")
        self._held: list[pl.DataFrame] = []
        self._held_rows = 0
        self._parquet = None
        if path.suffix.lower() == ".parquet":
            self._parquet = parquet.ParquetWriter(
                self._file, empty.to_arrow().schema, use_dictionary=["pack_id", "profile_fit"]
            )
        else:
            self._file.write(empty.write_csv().encode())

    def write(self, table: pl.DataFrame) -> None:
        if len(table):
            self._held.append(table)
            self._held_rows += len(table)
        if self._held_rows >= _GROUP_ROWS or len(self._held) >= 256:
            self._flush()

    def _flush(self) -> None:
        if not self._held:
            return
        table, self._held, self._held_rows = pl.concat(self._held), [], 0
        if self._parquet:
            self._parquet.write_table(table.to_arrow())
        else:
            # The apostrophe keeps a spreadsheet from running an id as a formula.
            table = table.with_columns(pl.col("^pack_id$").str.replace(_FORMULA, "'$1"))
            self._file.write(table.write_csv(include_header=False, datetime_format="%Y-%m-%dT%H:%M:%S%.6fZ").encode())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        try:
            with self._file:
                if error is None:
                    self._flush()
                if self._parquet:
                    self._parquet.close()
            if error is None:
                self._partial.replace(self._path)
        finally:
            self._partial.unlink(missing_ok=True)
