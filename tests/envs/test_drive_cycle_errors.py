"""A damaged or ambiguous file gets its cause, its line and a remedy, and never a guess."""

import gzip
import os
import threading
import tracemalloc
import zipfile
from contextlib import suppress

import pytest

from drcbf_gym.envs.drive_cycles import DriveCycle, load_drive_cycle, text

TWO, THREE, FOUR = "\n0,1\n1,2\n", "\n0,1,2\n1,2,3\n", "\n0,1,2,3\n1,2,3,4\n"
needs_pipes = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")


@pytest.fixture
def refusal(tmp_path):
    def refusal(content, **options):
        path = tmp_path / "cycle.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with pytest.raises(ValueError) as error:
            load_drive_cycle(path, **options)
        assert str(error.value).startswith(str(path))
        return str(error.value).removeprefix(str(path))

    return refusal


@pytest.mark.parametrize(
    ("table", "options", "cause", "remedy"),
    [
        ("time,speed" + TWO, {}, "unit is ambiguous", "--lead-unit"),
        (TWO.lstrip(), {}, "unit is ambiguous", "--lead-unit"),
        ("time,speed (mph or km/h)" + TWO, {}, "km/h and mph", "--lead-unit"),
        ("time,speed_mph" + TWO, {"unit": "km/h"}, "contradicts", "--lead-unit"),
        ("time,speed\ns,mph" + TWO, {"unit": "m/s"}, "contradicts", "--lead-unit"),
        ("time,speed (cm/s)" + TWO, {"unit": "m/s"}, "speed (cm/s)", "--lead-column"),
        ("time,speed (0.1 km/h)" + TWO, {}, "0.1 km/h", "--lead-column"),
        ("time,speed_kmh_x10" + TWO, {}, "x10", "--lead-column"),
        ("time,Engine speed" + TWO, {"unit": "m/s"}, "no column is", "--lead-column"),
        ("time,a (m/s^2)" + TWO, {"column": "a"}, "'a", "--lead-column"),
        ("time,mph,kmh" + THREE, {"unit": "mph"}, "'mph', 'kmh'", "--lead-column"),
        ("time,v_mps_1,v_mps_2" + THREE, {}, "ambiguous", "--lead-column"),
        ("time,Town,High speed" + THREE, {"unit": "mph"}, "ambiguous", "--lead-column"),
        ("time,Town,Phase 1" + THREE, {"unit": "mph"}, "ambiguous", "--lead-column"),
        ("time,Town,Road" + THREE, {"column": "Tow"}, "'Town', 'Road'", "--lead-column"),
        ("time,Town,TOWN" + THREE, {"column": "town"}, "ambiguous", "--lead-column"),
        ("time,mph,mph" + THREE, {"column": "mph"}, "ambiguous", "rename"),
        ("time,mph" + TWO, {"column": "time"}, "is the time", "--lead-column"),
        ("time_s,time_min,mph" + THREE, {}, "time is ambiguous", "time_column="),
        ("distance,mph" + TWO, {}, "headed as the time", "time_s"),
        ("time (jiffies),mph" + TWO, {}, "unclear", "s, ms, min or h"),
        ("time [0.1 s],mph" + TWO, {}, "unclear", "s, ms, min or h"),
        ("time,speed\nticks,mph" + TWO, {}, "unclear", "s, ms, min or h"),
        (FOUR.lstrip(), {"unit": "mph"}, "no headings", "time_s,speed_kmh"),
    ],
)
def test_ambiguous_headings(refusal, table, options, cause, remedy):
    message = refusal("\n\n" + table, **options)
    assert message.startswith(", line 3: ")
    assert cause in message and remedy in message


@pytest.mark.parametrize(
    "row",
    [",5", "5,n/a", "5,nan", "5,inf", "5,1e999", "5,1_0", "#DIV/0!,5", "#N/A,5", "5,-1",
     "5,2,5", "5 s,1", "engine stalled"],
)  # fmt: skip
@pytest.mark.parametrize("above", [[], ["0,1", "", "1,1"]])
def test_a_bad_row_is_never_skipped(refusal, above, row):
    message = refusal("\r\n".join(["Title", "time,mph", *above, row, "8,1", "9,1"]))
    assert message.startswith(f", line {3 + len(above)}: ")


@pytest.mark.parametrize("row", ["2,fast", "2,nan", "2O,1", ",1", "x,1", "2,1,5", "2;1", ",,1"])
def test_a_damaged_last_row_is_no_footnote(refusal, row):
    assert refusal("time,mph" + TWO + row).startswith(", line 4: ")


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("time,mph\n0,1\n7,1\n\n3,1\n", "line 5: time runs backwards, from 7 to 3"),
        ("time,mph\n1,1\n1,2\n", "line 3: time stands still"),
        ("time,mph\n23:59:59,1\n00:00:00,1\n", "line 3: time runs backwards"),
        ("time,mph\n0,1\n1,1\ntime,mph\n2,1\n", "line 4: the time 'time' is not a number"),
        ("0,1\n1,1\ntime,mph\n2,1\n3,1\n", "line 3: the time 'time'"),
        ("0;1\n1,1\n2,1\n", "line 1: the time '0;1'"),
        ("time,lap time,mph\n,5,1\n1,6,1\n2,7,1\n", "line 2: the time is missing"),
        ("time mph rpm\n0 1 900\n1 1 900\n2 900\n", "line 4: the row has 2 cells"),
        ('time,mph,note\n0,1\n1,1,"oops\n2,1\n3,1\n', "line 3: a quote"),
        ("time_ms;mph\n0;1\n1,000;1\n", "line 3: the time '1,000' is ambiguous"),
        ("time_ms;mph\n0;1\n1.000;1\n", "line 3: the time '1.000' is ambiguous"),
        ("time,mph\n0,1\n", "line 2: a drive cycle needs at least two rows"),
        ("time,mph\n", "line 1: found no table"),
        ("mph\n1\n2\n", "line 1: found no table"),
        ("\n \n", "the file is empty"),
        pytest.param("time,mph\n" + "1," * 60_000, "line 2: the line reaches", id="endless line"),
    ],
)
def test_damaged_tables(refusal, table, expected):
    assert expected in refusal(table, unit="mph")


def test_files_that_are_not_text(refusal, tmp_path):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "<workbook/>")
    assert "spreadsheet" in refusal((tmp_path / "book.xlsx").read_bytes())
    assert "gzip" in refusal(gzip.compress(b"time,mph\n0,1\n1,2\n"))
    assert "binary" in refusal(bytes(range(256)))
    with pytest.raises(ValueError, match="folder"):
        load_drive_cycle(tmp_path)
    with pytest.raises(FileNotFoundError, match="absent"):
        load_drive_cycle(tmp_path / "absent.csv")


@pytest.mark.parametrize("options", [{"unit": "knots"}, {"unit": ""}, {"unit": 3}, {"column": 1}])
def test_bad_arguments_are_refused_before_the_file_is_opened(options):
    with pytest.raises(ValueError, match=r"--lead-unit|heading as a string"):
        load_drive_cycle("absent.csv", **options)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(100_000_001)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit of 100 MB"):
            load_drive_cycle(tmp_path / "huge.csv")
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()


def pipe(path, content):
    def write():
        with suppress(BrokenPipeError):
            path.write_text(content)

    os.mkfifo(path)
    threading.Thread(target=write, daemon=True).start()
    return path


@needs_pipes
def test_a_pipe_is_read_up_to_the_limit_and_no_further(tmp_path, monkeypatch):
    table = "time,mps" + TWO
    monkeypatch.setattr(text, "MAX_BYTES", len(table))
    assert load_drive_cycle(pipe(tmp_path / "fits", table)) == DriveCycle([0, 1], [1, 2])
    with pytest.raises(ValueError, match="past the limit"):
        load_drive_cycle(pipe(tmp_path / "overflows", table + "2,3\n"))
