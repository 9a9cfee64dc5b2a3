"""The parts of a worker that need no broker."""

import itertools
import json
from types import SimpleNamespace

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError
from schemas import FOLDER, schemas
from support import START_S, lively, simulated, uniform

from packtwin import InputError
from packtwin.streams import ingest, shard
from packtwin.streams.frames import decode_frame, encode_frames, partition_of
from packtwin.streams.outbox import Origin
from packtwin.streams.settings import load_connections
from packtwin.streams.topics import LARGEST_SENT
from packtwin.twin.decode import decode, decode_plain
from packtwin.twin.messages import EstimateMessage
from packtwin.twin.roster import Recipe

GOOD = {"pack_id": "a", "time": START_S, "voltage_v": 3.7, "current_a": -1}


def decoded(content):
    return decode(json.dumps(content).encode(), lambda pack_id: True)


@pytest.mark.parametrize(
    "time", [START_S, int(START_S), "2026-03-01T12:00:00Z", "2026-03-01 13:00+01:00", "2026-03-01T12:00"]
)
def test_times_in_each_form(time):
    assert decoded(GOOD | {"time": time, "unknown": {"x": [1]}}) == ([("a", START_S, 3.7, -1.0, *[None] * 6)], [])


def test_null_and_nan_are_missing_values_and_not_faults():
    samples, faults = decoded([GOOD | {"voltage_v": None}, GOOD | {"current_a": float("nan")}])
    assert (len(samples), faults) == (2, [])


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"pack_id": 7}, "bad_field"),
        ({"pack_id": "x" * 201}, "bad_field"),
        ({"pack_id": "a\nb"}, "bad_pack_id"),
        ({"pack_id": "\ud800"}, "bad_pack_id"),
        ({"voltage_v": True}, "bad_field"),
        ({"voltage_v": "3.7"}, "bad_field"),
        ({"time": "yesterday"}, "bad_time"),
        ({"time": 1000 * START_S}, "bad_time"),
        ({"time": 10**400}, "bad_time"),
    ],
)
def test_a_bad_member_is_named_and_its_neighbours_kept(change, reason):
    samples, [fault] = decoded([GOOD, GOOD | change, GOOD])
    assert (len(samples), fault.reason, fault.member) == (2, reason, 1)


def test_brackets_in_text_are_not_nesting():
    assert decoded(GOOD | {"note": '\\"' + "[" * 99})[1] == []


json_values = st.recursive(
    st.none() | st.floats() | st.integers() | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from(list(GOOD)), inner).map(GOOD.__or__),
)


@given(st.binary() | json_values.map(lambda value: json.dumps(value).encode()))
def test_any_bytes_give_samples_that_can_be_framed_or_a_fault(value):
    samples, faults = decode(value, lambda pack_id: True)
    assert samples or faults or json.loads(value) == []
    assert not samples or sum(len(decode_frame(frame).pack_ids) for frame in encode_frames(samples)) == len(samples)


_CHANGES = [
    *({"time": time} for time in (START_S + 1, "2026-03-01t12:00:05z", "soon", 1e15)),
    *({"pack_id": pack_id} for pack_id in ("b", " a", "a\t", "", "stranger", "{", 7)),
    *({"note": note} for note in ("x", [1], json.loads('{"a":' * 40 + "1" + "}" * 40))),
    {"voltage_v": None, "bms_soc": 0.5},
    {"current_a": float("nan")},
]
_VALUES = [None, b"", b"{", b"}", b"null", *(json.dumps(GOOD | change).encode() for change in _CHANGES)]


def test_the_quick_way_to_decode_agrees_with_the_careful_one_or_declines():
    def is_known(pack_id):
        return pack_id != "stranger"

    taken = 0
    for values in itertools.product(_VALUES, repeat=2):
        if (samples := decode_plain(values, is_known)) is not None:
            assert [decode(value, is_known) for value in values] == [([sample], []) for sample in samples]
            taken += 1
    assert taken == 5**2


def test_frames_stay_under_the_brokers_limit_with_the_longest_ids():
    samples = [(f"{number:😀>200}", float(number), 3.7, -1.0, 25.0, 0.5) for number in range(5000)]
    frames = list(encode_frames(samples))
    assert max(map(len, frames)) <= LARGEST_SENT
    batches = map(decode_frame, frames)
    assert [row for batch in batches for row in zip(batch.pack_ids, *batch.columns.values(), strict=True)] == samples


def test_an_estimate_whose_count_no_store_could_hold_is_refused():
    partition = Partition()
    estimate = estimates(partition.run(partition.open(0), 1))[0]
    assert EstimateMessage.model_validate(estimate).series == 1
    with pytest.raises(ValidationError, match="series"):
        EstimateMessage.model_validate(estimate | {"series": 10**30})


def test_a_packs_partition_never_changes():
    assert [partition_of(pack_id, 12) for pack_id in ("123456789", "a")] == [0xCBF43926 % 12, 0xE8B7BE43 % 12]


def test_the_published_schemas_are_those_of_the_models():
    assert {path.stem: json.loads(path.read_text()) for path in FOLDER.iterdir()} == schemas()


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


class Partition:
    """Frames of two packs, and a changelog that is compacted at once."""

    def __init__(self):
        table = pl.concat(simulated(lively(400, n), f"p{n}") for n in range(2)).sort("time").drop("soc_ref")
        self.frames = [next(encode_frames(part.rows())) for part in table.iter_slices(100)]
        self.changelog = {}

    def open(self, offset):
        return shard.Shard(0, offset, shard.Estimation(Recipe.of(uniform()), 10.0), list(self.changelog.items()))

    def run(self, owner, until):
        offsets = range(owner.next_offset, until)
        return [sent for n in offsets for sent in owner.take(Origin("frames", 0, n, 0, None), self.frames[n])]

    def save(self, owner, most=None):
        records, afterwards = owner.checkpoint()
        for record in [*records, *afterwards][:most]:
            self.changelog[record.key] = record.value


def estimates(sent):
    return [estimate for message in sent if message.topic == "estimates" for estimate in json.loads(message.value)]


def test_a_replaced_worker_that_wakes_and_saves_stale_state_does_no_harm():
    partition = Partition()
    undisturbed = partition.run(partition.open(0), 8)
    paused = partition.open(0)
    partition.run(paused, 2)
    partition.save(paused)
    successor = partition.open(2)
    partition.run(successor, 6)
    partition.save(successor)
    assert sum(value is not None for value in partition.changelog.values()) == 2
    partition.run(paused, 3)
    partition.save(paused)
    assert partition.run(partition.open(6), 8) == undisturbed[-2:]


def test_a_crash_in_the_middle_of_a_checkpoint_repeats_only_what_was_not_saved():
    partition = Partition()
    undisturbed = estimates(partition.run(partition.open(0), 8))
    crashed = partition.open(0)
    published = estimates(partition.run(crashed, 4))
    partition.save(crashed, most=1)
    again = estimates(partition.run(partition.open(0), 8))
    assert len(again) == len(undisturbed) - len(published) // 2
    assert {one["id"]: one for one in published + again} == {one["id"]: one for one in undisturbed}


def test_a_damaged_checkpoint_restarts_its_own_pack_only(caplog):
    partition = Partition()
    partition.run(owner := partition.open(0), 2)
    partition.save(owner)
    partition.changelog[next(key for key in partition.changelog if key.endswith(b"p0"))] = b"rubbish"
    assert partition.open(2).packs == {"p1"}
    assert "'p0' is damaged" in caplog.text


def test_packs_past_the_limit_are_dead_lettered_and_the_others_go_on(monkeypatch):
    monkeypatch.setattr(shard, "MOST_PACKS", 1)
    partition = Partition()
    letter, _, published = partition.run(partition.open(0), 1)
    assert json.loads(letter.value)["reason"] == "too_many_packs"
    assert len({estimate["pack_id"] for estimate in json.loads(published.value)}) == 1


def test_options_beat_the_environment_which_beats_the_file(tmp_path, monkeypatch):
    (tmp_path / "c.toml").write_text('[kafka]\nservers = "file:1"\nprefix = "file"\npartitions = 3')
    monkeypatch.setenv("PACKTWIN_KAFKA_SERVERS", "environment:1")
    monkeypatch.setenv("PACKTWIN_KAFKA_PREFIX", "environment")
    kafka = load_connections(tmp_path / "c.toml", kafka={"servers": "option:1", "prefix": None}).kafka
    assert (kafka.servers, kafka.prefix, kafka.partitions) == ("option:1", "environment", 3)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ('[kafka]\npasword = "hunter2"', "kafka.pasword"),
        ('[kafka]\npassword = "hunter2"', "SASL_SSL"),
        ('[kafka]\nsecurity_protocol = "hunter2"', "kafka.security_protocol"),
        ('[influx]\nurl = "http://me:hunter2@localhost"\nbucket = "b"', "no user name, password"),
        ('[influx]\nurl = "http://localhost"\ntoken = "hunter2"', "either bucket"),
    ],
)
def test_a_mistake_in_the_settings_is_named_without_its_value(tmp_path, text, named):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(InputError, match=named) as caught:
        load_connections(tmp_path / "c.toml", kafka={"servers": "localhost:1"})
    assert "hunter2" not in str(caught.value)
