import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import START_S, lively, simulated

from packtwin import InputError
from packtwin.replay.merge import merge_by_time, pace
from packtwin.replay.reader import Recording

HEADER = "pack_id,time,voltage_v,current_a\n"


def read(path, content, encoding="utf-8"):
    path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
    recording = Recording(path)
    return recording, [row for batch in recording.batches() for row in batch.rows()]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        HEADER + "007,1772366400,3.7,-1\n",
        HEADER + "007,2026-03-01T12:00:00Z,3.7,-1",
        HEADER + "007,2026-03-01 13:00:00.000+01:00,3.7,-1,\n",
        '\r\n"Pack_ID"; Time ;Voltage_V;note;Current_A\r\n\r\n"007"; 2026-03-01 12:00 ; 3.7;"x;y";-1.0\r\n;;;;\r\n',
    ],
)
def test_ordinary_ways_of_saving_read_the_same(tmp_path, text, encoding):
    assert read(tmp_path / "a.csv", text, encoding)[1] == [("007", START_S, 3.7, -1.0, None, None)]


def test_parquet_with_timestamps_and_no_pack_id_is_one_pack_named_after_the_file(tmp_path):
    time = pl.Series([int(START_S * 1000)]).cast(pl.Datetime("ms", "Asia/Tokyo"))
    pl.DataFrame({"time": time, "voltage_v": [4], "current_a": [0]}).write_parquet(tmp_path / "cell7.parquet")
    assert next(Recording(tmp_path / "cell7.parquet").batches()).row(0)[:3] == ("cell7", START_S, 4.0)


def test_bad_rows_spoil_only_themselves(tmp_path):
    recording, rows = read(
        tmp_path / "a.csv", HEADER + 'a,1,3.7,0\na,2\n"a,3,3.7,0\na,4,oops,0\na,5,3,7,0\na,6,3.7,0\n'
    )
    assert [row[1:3] for row in rows] == [(1, 3.7), (4, None), (6, 3.7)]
    assert recording.ragged_rows == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("pack_id,time,volts,current_a\n", "no column voltage_v.*'volts'"),
        ("time,time,voltage_v,current_a\n", '"time" appears twice'),
        (HEADER + "a,01/02/2026 10:00,3.7,0\n", "01/02/2026 10:00.*ISO 8601"),
        ("time;voltage_v;current_a\n1;3,7;0\n", "voltage_v.*3,7.*point for decimals"),
        (b"PAR1 and no more", "cannot be read"),
        (b"PK\x03\x04\xff\xfe\x80", "neither Parquet nor text"),
        pytest.param("x" * (1 << 21), "line is longer", id="endless line"),
    ],
)
def test_an_unusable_file_is_named_with_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=r"a\.csv.*" + message):
        read(tmp_path / "a.csv", content)


@given(st.sampled_from([b"", HEADER.encode(), b"PAR1", b"\xff\xfe"]), st.binary(max_size=200))
def test_any_bytes_give_rows_or_a_clear_error(tmp_path_factory, start, rest):
    path = tmp_path_factory.mktemp("bytes") / "a.csv"
    try:
        outcome = read(path, start + rest)[1]
    except InputError as error:
        outcome = str(error)
    assert isinstance(outcome, list) or str(path) in outcome


def test_files_are_merged_by_time_whatever_their_order_and_in_bounded_batches(tmp_path):
    whole = simulated(lively(100_000, mean_c=0))
    for name, part in {"late": whole[90_000:], "odd": whole[1:90_000:2], "even": whole[:90_000:2]}.items():
        part.write_parquet(tmp_path / name)
    batches = list(merge_by_time([Recording(tmp_path / name) for name in ("late", "odd", "even")]))
    assert pl.concat(batches).equals(whole)
    assert max(map(len, batches)) < 50_000


def test_pacing_hands_on_each_sample_when_it_is_due_and_shortens_long_silences():
    clock, arrivals = [0.0], []

    def sleep(seconds):
        clock[0] += seconds

    batches = [pl.DataFrame({"time": times}) for times in ([100.0, 200.0, 150.0], [None, 400.0, 1e6])]
    for batch in pace(batches, 100.0, lambda: clock[0], sleep):
        arrivals += [clock[0]] * len(batch)
    assert arrivals == pytest.approx([0, 1, 1, 1, 3, 39], abs=0.06)
