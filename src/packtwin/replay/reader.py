"""Read a recording, CSV or Parquet in the telemetry columns, a batch at a time."""

import codecs
import csv
from collections.abc import Iterator
from io import TextIOWrapper
from itertools import islice
from pathlib import Path
from typing import TextIO

import polars as pl
import pyarrow as pa
from pyarrow import parquet

from packtwin.errors import InputError
from packtwin.twin.telemetry import NUMBERS, REQUIRED, as_telemetry

BATCH_ROWS = 32_768
LONGEST_LINE = 1 << 20
_WANTED = {*REQUIRED, *NUMBERS}
_EXPECTED = {
    "time": "Write ISO 8601, such as 2026-03-01T12:00:00Z, or Unix seconds.",
    "number": "Write plain numbers, with a point for decimals and no unit.",
}
_NO_VALUE = ["", "nan", "null", "none", "na", "n/a"]


class Recording:
    """A file of telemetry. Without a `pack_id` column it holds one pack, named after the file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with path.open("rb") as file:
                self._start = file.read(4)
            self.size = path.stat().st_size
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}.") from error
        self.share_read = 0.0
        self.ragged_rows = 0
        """Rows of a CSV file with more or fewer fields than its header. They are skipped."""

    def batches(self, rows: int = BATCH_ROWS) -> Iterator[pl.DataFrame]:
        """Tables as `as_telemetry` gives them, in the file's order."""
        self.ragged_rows = 0
        readable: set[str] = set()
        try:
            for raw in self._parquet(rows) if self._start == b"PAR1" else self._csv(rows):
                if "pack_id" not in raw.columns:
                    raw = raw.with_columns(pack_id=pl.lit(self.path.stem))
                batch = as_telemetry(raw)
                _check_readable(raw, batch, readable)
                if len(batch):
                    yield batch
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error
        except UnicodeError as error:
            raise InputError(
                f"{self.path} is neither Parquet nor text in UTF-8 or UTF-16. Save it as CSV in UTF-8."
            ) from error
        except (pa.ArrowException, csv.Error, OSError) as error:
            raise InputError(f"{self.path} cannot be read: {error}") from error
        self.share_read = 1.0

    def _parquet(self, rows: int) -> Iterator[pl.DataFrame]:
        with parquet.ParquetFile(self.path, buffer_size=1 << 20, pre_buffer=False) as file:
            header = file.schema_arrow.names
            names = {header[position]: name for name, position in _find_columns(header).items()}
            done = 0
            for batch in file.iter_batches(rows, columns=list(names), use_threads=False):
                done += len(batch)
                self.share_read = done / file.metadata.num_rows
                yield pl.DataFrame(batch).rename(names)

    def _csv(self, rows: int) -> Iterator[pl.DataFrame]:
        wide = self._start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        with self.path.open("rb") as raw, TextIOWrapper(raw, "utf-16" if wide else "utf-8-sig", newline="") as file:
            lines = _lines(file)
            first = next(lines, None)
            if first is None:
                raise InputError("the file is empty.")
            delimiter = max(",;\t", key=first.count)
            header = next(csv.reader([first], delimiter=delimiter))
            positions = _find_columns(header)
            while chunk := list(islice(lines, rows)):
                records = _records(chunk, delimiter)
                whole = [fields for fields in records if len(fields) >= len(header) and not any(fields[len(header) :])]
                self.ragged_rows += len(records) - len(whole)
                self.share_read = raw.tell() / self.size
                columns = {name: [fields[position] for fields in whole] for name, position in positions.items()}
                yield pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))


def _lines(file: TextIO) -> Iterator[str]:
    while line := file.readline(LONGEST_LINE):
        if len(line) == LONGEST_LINE:
            raise InputError(f"a line is longer than {LONGEST_LINE:,} characters, so this is not CSV.")
        if line.strip(" ,;\t\r\n"):
            yield line


def _records(lines: list[str], delimiter: str) -> list[list[str]]:
    """One record for each line, so that a quote left open spoils its own row and no other."""
    try:
        records = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        records = []
    if len(records) == len(lines):
        return records
    return [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines]


def _find_columns(header: list[str]) -> dict[str, int]:
    """The position of each telemetry column, whatever its letter case."""
    names = [name.strip().lower() for name in header]
    if twice := sorted(name for name in _WANTED if names.count(name) > 1):
        raise InputError(f'the column "{twice[0]}" appears twice. Remove or rename one.')
    if missing := [name for name in REQUIRED if name != "pack_id" and name not in names]:
        found = ", ".join(repr(name[:30]) for name in header[:12])
        raise InputError(
            f"there is no column {', '.join(missing)}. The header has {found}. Rename the columns to match."
        )
    return {name: position for position, name in enumerate(names) if name in _WANTED}


def _check_readable(raw: pl.DataFrame, batch: pl.DataFrame, readable: set[str]) -> None:
    """A stray unreadable value is a bad sample. A column that starts mostly unreadable is in another format."""
    for name in raw.columns:
        if name in readable or raw[name].dtype != pl.String:
            continue
        given = ~raw[name].fill_null("").str.strip_chars().str.to_lowercase().is_in(_NO_VALUE)
        unreadable = raw[name].filter(given & batch[name].is_null())
        if 2 * len(unreadable) > given.sum():
            advice = _EXPECTED["time" if name == "time" else "number"]
            raise InputError(f'the column "{name}" holds {unreadable[0]!r:.60}, which cannot be read. {advice}')
        if given.any():
            readable.add(name)
