"""Which pack a row belongs to."""

from dataclasses import dataclass

import polars as pl

from packtwin.errors import InputError
from packtwin.replay.files.names import OWN, Column, Found, quoted, words_of
from packtwin.replay.files.numbers import as_text
from packtwin.replay.files.table import Table


@dataclass(frozen=True)
class Packs:
    columns: tuple[Column, ...]
    """Several, such as a rack and a pack within it, are joined with dashes."""
    only: str = ""
    """The pack's name, if there is no column."""

    @property
    def positions(self) -> list[int]:
        return [column.position for column in self.columns]

    def read(self, chunk: pl.DataFrame) -> pl.Series:
        if not self.columns:
            return pl.repeat(self.only, len(chunk), eager=True).alias("pack_id")
        ids = _names(chunk[self.columns[0].key])
        for column in self.columns[1:]:
            ids = ids + "-" + _names(chunk[column.key])
        return ids.alias("pack_id")

    def __str__(self) -> str:
        return " with ".join(map(str, self.columns)) or f"{quoted(self.only)} for every row"


def _names(raw: pl.Series) -> pl.Series:
    text = as_text(raw).fill_null("")
    return text.str.strip_suffix(".0") if raw.dtype.is_float() else text  # a spreadsheet holds 7 as 7.0


def _names_packs(column: Column, raw: pl.Series, capacity: bool) -> bool:
    """A column called just "Battery" may as well hold a reading."""
    names = _names(raw)
    numbers = names.cast(pl.Float64, strict=False).drop_nulls()
    reading = not (numbers % 1 == 0).all() or (len(numbers) and words_of(column.name) == ["battery"] and not capacity)
    return bool((names != "").any()) and not reading


def find_packs(table: Table, found: Found, fallback: str, capacity: bool = False) -> Packs:
    columns = found.get("pack_id", [])
    if columns and columns[0].rank <= OWN:
        if len(columns) > 1 and columns[1].rank == OWN:
            raise InputError('the column "pack_id" appears twice. Remove or rename one.')
        return Packs((columns[0],))
    sample = table.sample([column.position for column in columns]) if columns else pl.DataFrame()
    naming = [column for column in columns if _names_packs(column, sample[column.key], capacity)]
    return Packs(tuple(sorted(naming, key=lambda column: column.position)), fallback.encode(errors="replace").decode())
