"""Write tables to CSV or Parquet as they come. The file appears whole or not at all."""

import os
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from types import TracebackType
from typing import Self

import polars as pl
from pyarrow import parquet

from packtwin.errors import InputError

_GROUP_ROWS = 65_536
_FORMULA = r"^([=+\-@\t\r])"


def as_csv(table: pl.DataFrame, include_header: bool) -> str:
    """An apostrophe keeps a spreadsheet from running any text as a formula."""
    table = table.with_columns(pl.col(pl.List(pl.String)).list.join(" "))
    table = table.with_columns(pl.col(pl.String).str.replace(_FORMULA, "'$1"))
    return table.write_csv(include_header=include_header, datetime_format="%Y-%m-%dT%H:%M:%S%.6fZ")


def check_distinct(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        if path.resolve() in taken:
            raise InputError(
                f"{path} would be overwritten, and this command also needs it. Give the output another name."
            )
        taken.add(path.resolve())


def write_tables(path: Path, tables: Iterable[pl.DataFrame]) -> int:
    """One table or more, with the same columns. Returns the number of rows."""
    rest, rows = iter(tables), 0
    with TableWriter(path, (first := next(rest)).clear()) as writer:
        for table in chain([first], rest):
            writer.write(table)
            rows += len(table)
    return rows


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
            self._file.write(as_csv(empty, include_header=True).encode())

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
            self._file.write(as_csv(table, include_header=False).encode())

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
