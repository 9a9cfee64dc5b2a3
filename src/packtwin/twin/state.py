"""The estimator state of the packs that share a profile, and one pack's state as bytes."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, fields
from itertools import accumulate

import numpy as np

from packtwin.errors import wrong_version
from packtwin.estimators import fusion
from packtwin.estimators.compiled import Record, Records
from packtwin.estimators.denoise import DENOISER
from packtwin.estimators.estimates import ESTIMATE
from packtwin.estimators.mismatch import JUDGE, RANGE
from packtwin.estimators.reading import READER
from packtwin.estimators.screening import PACK, SCREEN
from packtwin.estimators.ticks import COUNTER
from packtwin.estimators.windows import WINDOW
from packtwin.twin.profile import Profile

FORMAT_VERSION = 1
"""Any change to a record below, or to what one means, needs a new version and a migration in `restore`."""

_HEADER = struct.Struct("<H16sI")  # version, the profile's fingerprint, CRC-32 of the records
_DTYPES = (PACK, SCREEN, DENOISER, COUNTER, READER, WINDOW, fusion.FILTER, JUDGE, ESTIMATE)
_CARRIED_STD = 0.05


@dataclass
class State:
    """One array for each stage, with a row for each pack. A row of zeros is a pack that has sent nothing."""

    packs: Records
    screens: Records
    denoisers: Records
    counters: Records
    readers: Records
    windows: Records
    filters: Records
    judges: Records
    latests: Records

    @classmethod
    def empty(cls, rows: int) -> "State":
        return cls(*(np.zeros(rows, dtype) for dtype in _DTYPES))

    def __iter__(self) -> Iterator[Records]:
        return (getattr(self, field.name) for field in fields(self))

    def with_room_for(self, rows: int) -> "State":
        if rows <= len(self.packs):
            return self
        grown = State.empty(max(rows, 2 * len(self.packs)))
        for new, old in zip(grown, self, strict=True):
            new[: len(old)] = old
        return grown

    def save(self, row: int, profile: Profile) -> bytes:
        records = b"".join(array[row].tobytes() for array in self)
        return _HEADER.pack(FORMAT_VERSION, profile.fingerprint, zlib.crc32(records)) + records

    def restore(self, row: int, profile: Profile, saved: bytes) -> str | None:
        """Load a pack's state, or leave the row as it is and say what is wrong with the bytes.

        Under another profile or declared size, only the SOC, the capacity, the clock and the counts carry over.
        """
        version, fingerprint, checksum = _HEADER.unpack_from(saved.ljust(_HEADER.size, b"\0"))
        records = saved[_HEADER.size :]
        if not records or zlib.crc32(records) != checksum:
            return "its checksum is wrong"
        if version != FORMAT_VERSION:
            raise wrong_version("A saved state", version, FORMAT_VERSION)
        starts = accumulate((dtype.itemsize for dtype in _DTYPES), initial=0)
        old = State(*(np.frombuffer(records, dtype, 1, start) for dtype, start in zip(_DTYPES, starts, strict=False)))
        if fingerprint != profile.fingerprint or old.packs[0] != self.packs[row]:
            old = _carried_over(old, self.packs[row], profile)
        for array, kept in zip(self, old, strict=True):
            array[row] = kept[0]
        return None


def _carried_over(old: State, pack: Record, profile: Profile) -> State:
    new = State.empty(1)
    new.packs[0], new.screens[0], new.latests[0] = pack, old.screens[0], old.latests[0]
    new.latests["voltage_v"] *= old.packs["series"] / new.packs["series"]
    for name in ("current_c", "offset_c"):
        new.latests[name] *= old.packs["capacity_ah"] / new.packs["capacity_ah"]
    new.latests["soc_std"] = std = max(old.latests["soc_std"][0], _CARRIED_STD)
    new.counters["time_s"] = old.screens["time_s"]
    fusion.begin(new.filters[0], profile.tuning, old.latests["soc"][0], std)
    if old.latests["verdict"][0] < RANGE and old.filters["started"][0]:
        # The gain is declared over real capacity. What a profile that did not fit made of it is no guide.
        real_ah = old.packs["capacity_ah"][0] / old.filters["mean"][0, fusion.GAIN]
        if abs(pack["capacity_ah"] / real_ah - 1) < 0.3:
            new.filters["mean"][0, fusion.GAIN] = pack["capacity_ah"] / real_ah
    return new
