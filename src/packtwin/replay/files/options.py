"""What a user can say about a file, to override a guess or to settle what the file leaves open."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self
from zoneinfo import ZoneInfo

import polars as pl

from packtwin.errors import InputError
from packtwin.replay.files.decoding import decode
from packtwin.replay.files.units import QUANTITIES, find_unit, known_units

ROLES = ("pack_id", *QUANTITIES, "date", "state", "cycle", "entity", "value", "unit")
SIGNS = ("charge-positive", "discharge-positive")
TIME_FORMATS = ("day-first", "month-first", "year-first", "number", "serial", "MDDhhmmss")
_SHORT = {"pack": "pack_id", "voltage": "voltage_v", "current": "current_a", "temperature": "temperature_c"}
_SHORT |= {"capacity": "capacity_ah"}


@dataclass(frozen=True)
class ReadOptions:
    """Whatever is left unset is guessed."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """From a telemetry column to the file's name for it, or its number from 1. An empty name leaves it out."""
    units: Mapping[str, str] = field(default_factory=dict)
    current_sign: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
    year: int | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    pack_id: str | None = None
    """For files without a pack column, in place of the file's name."""
    capacity_ah: float | None = None
    """The pack's, where it is known. It only serves to notice a current in the wrong unit."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", _by_role(self.columns, ROLES, "column"))
        object.__setattr__(self, "units", _by_role(self.units, tuple(QUANTITIES), "column with a unit"))
        for role, spelling in self.units.items():
            if not find_unit(role, spelling):
                raise InputError(f"{spelling!r} is not a unit of {role}. Choose from: {known_units(role)}.")
        _check_choice("current sign", self.current_sign, SIGNS)
        _check_choice("decimal mark", self.decimal, ("point", "comma"))
        if "%" not in (self.time_format or ""):
            _check_choice("time format", self.time_format, (*TIME_FORMATS, "a pattern such as %d.%m.%Y %H:%M:%S"))
        if self.year is not None and not 1970 <= self.year <= 2200:
            raise InputError(f"The year must be from 1970 to 2200, not {self.year}.")
        if self.time_zone is not None:
            try:
                ZoneInfo(self.time_zone)
                pl.Series([0]).cast(pl.Datetime("us")).dt.replace_time_zone(self.time_zone)
            except (KeyError, ValueError, OSError, pl.exceptions.PolarsError) as error:
                raise InputError(
                    f"There is no time zone {self.time_zone!r}. Give a name such as Europe/Berlin or UTC."
                ) from error
        try:
            b"test".decode(self.encoding or "utf-8", "replace")
        except (LookupError, ValueError) as error:
            raise InputError(f"There is no encoding {self.encoding!r}. Give a name such as cp1252 or gbk.") from error

    @classmethod
    def from_toml(cls, path: str | Path) -> Self:
        """A mapping file, whose keys are these fields."""
        try:
            given: dict[str, Any] = tomllib.loads(decode(Path(path).read_bytes()))
            keys = [entry.name for entry in fields(cls) if entry.name != "capacity_ah"]
            for key, value in given.items():
                if key not in keys:
                    raise InputError(f"there is no key {key!r}. The keys are {', '.join(keys)}.")
                kind, needed = _KINDS.get(key, (str, "text in quotes"))
                if type(value) is not kind:
                    raise InputError(f"{key} must be {needed}, not {value!r:.60}.")
            return cls(**given)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}.") from error
        except (InputError, tomllib.TOMLDecodeError) as error:
            raise InputError(f"{path}: {error}") from error


_KINDS: dict[str, tuple[type, str]] = {"columns": (dict, "a table"), "units": (dict, "a table")}
_KINDS["year"] = (int, "a whole number")


def _by_role(given: Mapping[str, str], roles: tuple[str, ...], thing: str) -> dict[str, str]:
    found = {_SHORT.get(key.strip().lower(), key.strip().lower()): str(value).strip() for key, value in given.items()}
    for role in found:
        _check_choice(thing, role, roles)
    return found


def _check_choice(thing: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"There is no {thing} {value!r}. Choose from: {', '.join(choices)}.")
