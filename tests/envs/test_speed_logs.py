"""Layouts that loggers write. Each is read rightly or refused, and never misread in silence."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from drcbf_gym.envs import load_drive_cycle

LOGS = Path(__file__).with_name("speed-logs")
UNITS = {"epoch-ms": "ms", "hhmmss": "hhmmss", "serial-date": "d", "minutes-seconds": "mm:ss"}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def written(tmp_path, text):
    (path := tmp_path / "log.csv").write_text(text)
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
