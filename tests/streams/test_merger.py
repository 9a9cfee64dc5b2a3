"""Merging the partitions of the telemetry topic."""

from types import SimpleNamespace

from packtwin.streams import ingest


def messages(*timestamps, key=None, size=1):
    return [SimpleNamespace(timestamp=timestamp, key=key, value=b" " * size) for timestamp in timestamps]


def test_keyless_messages_wait_for_a_partition_that_is_behind_and_keyed_ones_do_not():
    merger = ingest.Merger()
    merger.add({"ahead": messages(1, 5, 9), "behind": messages(2, 6), "keyed": messages(9, key=b"k")}, 0.0)
    released = merger.release({"ahead": 0, "behind": 4, "keyed": 0}, 2.0)
    assert {place: [one.timestamp for one in found] for place, found in released.items()} == {
        "ahead": [1, 5],
        "behind": [2],
        "keyed": [9],
    }
    assert len(merger.release({"ahead": 0, "behind": 4}, 2.1 + ingest.LONGEST_WAIT_S)["ahead"]) == 1


def test_a_backlog_with_one_timestamp_is_held_only_up_to_a_limit():
    merger = ingest.Merger()
    merger.add({"a": messages(7, 7, size=ingest.HELD_BYTES)}, 0.0)
    assert merger.full() == {"a"}
    assert len(merger.release({"a": 99}, 2.0)["a"]) == 2
    assert merger.full() == set()
