"""Checkpoints: one record for each pack, so that none grows with the fleet.

    key:    PARTITION/WRITER/PACK_ID
    value:  the version (2 bytes), the offset of the first frame that the state has not seen (8), and the
            state from `Fleet.save`, deflated; little-endian

WRITER is drawn afresh each time a worker takes on a partition. A worker that was paused and has been replaced
thus writes stale state only under its own keys, where compaction cannot put it over its successor's. A reader
takes the record with the highest offset. A writer deletes a pack's older records once its own is confirmed.
"""

import struct
import zlib
from collections.abc import Iterable
from typing import NamedTuple

from packtwin.errors import wrong_version

FORMAT_VERSION = 1
_HEADER = struct.Struct("<Hq")


class Checkpoint(NamedTuple):
    next_offset: int
    state: bytes
    """Empty if the record is damaged."""


def checkpoint_key(partition: int, writer: str, pack_id: str) -> bytes:
    return f"{partition}/{writer}/{pack_id}".encode()


def encode_checkpoint(checkpoint: Checkpoint) -> bytes:
    return _HEADER.pack(FORMAT_VERSION, checkpoint.next_offset) + zlib.compress(checkpoint.state, 1)


def _decode(value: bytes) -> Checkpoint:
    try:
        version, next_offset = _HEADER.unpack_from(value)
        state = zlib.decompressobj().decompress(value[_HEADER.size :], 1 << 20)
    except (struct.error, zlib.error):
        return Checkpoint(-1, b"")
    if version != FORMAT_VERSION:
        raise wrong_version("A checkpoint", version, FORMAT_VERSION)
    return Checkpoint(next_offset, state)


def newest_checkpoints(
    records: Iterable[tuple[bytes | None, bytes | None]], partition: int
) -> tuple[dict[str, Checkpoint], dict[str, list[bytes]]]:
    """For each pack of a partition: its newest checkpoint, and the keys of all its records."""
    newest: dict[str, Checkpoint] = {}
    keys: dict[str, list[bytes]] = {}
    prefix = b"%d/" % partition
    for key, value in records:
        if key and value and key.startswith(prefix) and key.count(b"/") > 1:
            pack_id, checkpoint = key.split(b"/", 2)[2].decode(errors="replace"), _decode(value)
            keys.setdefault(pack_id, []).append(key)
            if pack_id not in newest or checkpoint.next_offset > newest[pack_id].next_offset:
                newest[pack_id] = checkpoint
    return newest, keys
