"""Layouts that loggers write. Each is read rightly or refused, and never misread in silence."""

from datetime import datetime, timedelta
from pathlib import Path
from unittest.mock import Mock

import dateutil.parser
import gymnasium as gym
import numpy as np
import pytest

from drcbf_gym.envs import DriveCycle, load_drive_cycle

LOGS = Path(__file__).with_name("speed-logs")
UNITS = {"epoch-ms": "ms", "hhmmss": "hhmmss", "serial-date": "d", "minutes-seconds": "mm:ss"}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def written(tmp_path, text):
    (path := tmp_path / "log.csv").write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize("name", [*UNITS, "month-name", "step-in-heading", "two-time-columns"])
def test_a_log_of_two_seconds(name):
    path = LOGS / f"{name}.csv"
    if name in UNITS:
        with pytest.raises(ValueError, match="time_unit="):
            load_drive_cycle(path)
    cycle = load_drive_cycle(path, time_unit=UNITS.get(name))
    assert cycle.time - cycle.time[0] == pytest.approx([0, 1, 2], abs=1e-3)
    assert 3.6 * cycle.speed == pytest.approx([10, 12, 14])


@pytest.mark.parametrize(
    ("name", "message"),
    [("error-first-row", "line 2"), ("error-last-row", "line 4"), ("cut-short", "a cell short")],
)
def test_no_row_is_dropped_without_a_word(name, message):
    with pytest.raises(ValueError, match=message):
        load_drive_cycle(LOGS / f"{name}.csv")


@pytest.mark.parametrize("text", ["#N/A,#N/A\n1,12\n2,14\n", "0,10\n1,12\nNaN,NaN\n"])
def test_nor_in_a_file_with_no_headings(tmp_path, text):
    with pytest.raises(ValueError, match="is not a number"):
        load_drive_cycle(written(tmp_path, text), "km/h")


def test_holes_and_sensor_noise_are_taken_with_a_warning():
    with pytest.warns(
        UserWarning, match="left out: 1, the first on line 2.*as 0: 1, the first on line 4"
    ):
        cycle = load_drive_cycle(LOGS / "sensor-noise.csv")
    assert 3.6 * cycle.speed == pytest.approx([10, 0, 14]) and cycle.time.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "text",
    [
        "0,\n1,1\n2,1\n",
        "t,v\n0,1\n1\n2,1\n",
        "t,v\n0,1\n1,1\n2,\n",
        "time;mph;rpm\n0;1;1\n1;;1\n2;1;1\n",
    ],
)
def test_a_hole_is_counted_wherever_it_is(tmp_path, text):
    with pytest.warns(UserWarning, match="Empty speeds left out: 1,"):
        assert len(load_drive_cycle(written(tmp_path, text), "mph").time) == 2


@pytest.mark.parametrize("heading", ["s,v [km/h]", "S,speed_kmh", "h,v (mph)"])
def test_a_lone_symbol_is_not_taken_for_a_unit_of_time(tmp_path, heading):
    path = written(tmp_path, f"{heading}\n0,20\n25,30\n50,30\n")
    with pytest.raises(ValueError, match=r"seconds or distance\?|hours or height\?"):
        load_drive_cycle(path)
    assert load_drive_cycle(path, time_column=heading[0]).time[1] in (25, 25 * 3600)


@pytest.mark.parametrize("heading", ["s,km/h", "[s],v [km/h]", "sec,v [km/h]"])
def test_but_a_unit_is(tmp_path, heading):
    assert load_drive_cycle(written(tmp_path, f"{heading}\n0,20\n25,30\n")).time[1] == 25


@pytest.mark.parametrize("dash", ["-", "--", "–", "—"])
@pytest.mark.parametrize("separator", [",", "\t", " ", "   "])
def test_a_dash_is_an_empty_cell(tmp_path, separator, dash):
    text = "t,v_mps,gear\n0,-,-\n1,5,-\n2,-,2\n3,7,2\n".replace("-", dash).replace(",", separator)
    with pytest.warns(UserWarning, match="left out: 2, the first on line 2"):
        assert load_drive_cycle(written(tmp_path, text)) == DriveCycle([1, 3], [5, 7])


@pytest.mark.parametrize(
    "top",
    [
        "time,speed,gear\ns,m/s,-",
        "time,speed,gear\n[s],[m/s],[-]",
        "time,speed,gear\n-,m/s,-",
        "time_s,speed_mps,gear\n[-],[-],[-]",
        "time_s,speed_mps,oil\n-,-,°C",
    ],
)
@pytest.mark.parametrize("separator", [",", ";", " ", "   "])
def test_a_row_of_units_may_have_dashes(tmp_path, top, separator):
    text = f"{top}\n0,5,1\n1,7,2\n".replace(",", separator)
    assert load_drive_cycle(written(tmp_path, text)) == DriveCycle([0, 1], [5, 7])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("07/04/2023 23:59:58", "08/04/2023 00:00:01"),
        ("4/7/2023 23:59:58", "4/8/2023 0:00:01"),
        ("12/04/2023 23:59:58", "13/04/2023 00:00:01"),
        ("04/12/2023 23:59:58", "04/13/2023 00:00:01"),
        ("31.01.2023 23:59:58,5", "01.02.2023 00:00:01,5"),
        ("1/31/23 11:59:58 PM", "2/1/23 12:00:01 AM"),
        ("07.04.23 23:59:58", "08.04.23 00:00:01"),
        ("23-04-07 23:59:58", "23-04-08 00:00:01"),
        ("2023/04/07 23:59:58", "2023/04/08 00:00:01"),
        ("2023-03-26T01:59:58+01:00", "2023-03-26T03:00:01+02:00"),
        ("2023-03-26 01:59:58 +0100", "2023-03-26 03:00:01 +0200"),
        ("2023-04-07 10:00:00 CEST", "2023-04-07 10:00:03 CEST"),
        ("7 April 2023 23:59:58", "8 April 2023 00:00:01"),
        ("Apr 7, 2023 23:59:58", "Apr 8, 2023 00:00:01"),
        ("12:59:58 PM", "1:00:01 PM"),
    ],
)
@pytest.mark.parametrize("separator", [";", "  "])
def test_timestamps_count_from_the_first_row(tmp_path, first, second, separator):
    text = f"time;v_mps\n{first};5\n{second};7\n".replace(";", separator)
    assert load_drive_cycle(written(tmp_path, text)) == DriveCycle([0, 3], [5, 7])


def test_a_date_that_starts_with_its_year_has_the_month_next(tmp_path):
    text = "time,v_mps\n2023-01-07 10:00:00,5\n2023-02-07 10:00:00,7\n"
    assert load_drive_cycle(written(tmp_path, text)).time[1] == 31 * 86_400


@pytest.mark.parametrize("cell", ["10:00:01", "31/02/2023 10:00:01", "07/04/2023", "5"])
@pytest.mark.parametrize("below", ["", "07/04/2023 10:00:02,7\n"])
def test_a_damaged_timestamp_is_not_completed_by_a_guess(tmp_path, cell, below):
    text = f"time,v_mps\n07/04/2023 10:00:00,5\n{cell},6\n{below}"
    with pytest.raises(ValueError, match=r"line 3: .* not a valid date"):
        load_drive_cycle(written(tmp_path, text))


def test_speeds_at_a_repeated_time_are_averaged(tmp_path):
    path = written(tmp_path, "t,v_mps\n0,4\n1,5\n1,6\n1,10\n2,8\n2,9\n")
    with pytest.warns(UserWarning, match="averaged: 3, the first on line 4"):
        assert load_drive_cycle(path) == DriveCycle([0, 1, 2], [4, 7, 8.5])


def test_but_not_over_minutes_whose_seconds_a_spreadsheet_dropped(tmp_path):
    rows = (f"4/7/2023 10:0{second // 60},{second % 9}\n" for second in range(180))
    with pytest.raises(ValueError, match=r"line 3: time stands still.*seconds"):
        load_drive_cycle(written(tmp_path, "time,v_mps\n" + "".join(rows)))


def test_nor_where_timestamps_tell_the_rows_apart(tmp_path):
    text = "timestamp,sec,v_mps\n10:00:00.0,0,4\n10:00:00.5,0,5\n10:00:01.0,1,6\n"
    assert load_drive_cycle(written(tmp_path, text)) == DriveCycle([0, 0.5, 1], [4, 5, 6])


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16", "utf-16-le"])
def test_a_lone_micro_sign_survives_its_encoding(tmp_path, encoding):
    (path := tmp_path / "log.csv").write_bytes(
        "t [µs];v [m/s]\r\n0;5\r\n500;7\r\n".encode(encoding)
    )
    assert load_drive_cycle(path) == DriveCycle([0, 0.0005], [5, 7])


def test_rows_far_apart_with_no_unit_get_a_warning(tmp_path):
    path = written(tmp_path, "time,speed_kmh\n0,10\n1000,12\n")
    with pytest.warns(UserWarning, match="taken for seconds"):
        load_drive_cycle(path)
    assert load_drive_cycle(path, time_unit="s").time[-1] == 1000


def test_the_time_column_and_its_unit_reach_the_car(tmp_path):
    path = written(tmp_path, "a,b,speed (ft/s)\n0,0,10\n1,5000,20\n")
    car = gym.make("DRCBF/ACC-v0", lead=path, lead_time_column="b", lead_time_unit="ms")
    car.reset(seed=0)
    for _ in range(25):
        car.step(np.float32([-1]))
    assert car.unwrapped.state[2] == pytest.approx(15 * 0.3048)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_unit": "ms"}, "contradicts"),
        ({"time_unit": "years"}, "Unknown time unit"),
        ({"time_column": "zeit"}, "time_column="),
    ],
)
def test_a_wrong_option_is_refused(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        load_drive_cycle(written(tmp_path, "time_s,speed_kmh\n0,1\n1,2\n"), **options)


def test_timestamps_are_parsed_once_a_minute_and_keep_their_seconds(tmp_path, monkeypatch):
    start, seconds = datetime(2024, 3, 31, 11, 58, 30), [k / 4 for k in range(800)]
    stamps = (f"{start + timedelta(seconds=s):%d/%m/%Y %I:%M:%S,%f %p} +01:00" for s in seconds)
    (path := tmp_path / "log.csv").write_text("time;km/h\n" + "".join(f"{s};5\n" for s in stamps))
    monkeypatch.setattr(dateutil.parser, "parse", parse := Mock(wraps=dateutil.parser.parse))
    assert load_drive_cycle(path).time.tolist() == seconds
    assert 4 <= parse.call_count < 20
