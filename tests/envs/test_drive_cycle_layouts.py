"""However a file is laid out and saved, it gives the cycle that was written into it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drcbf_gym.envs.drive_cycles import DriveCycle, load_drive_cycle
from tests.envs import schedules

KMH, MPH = 1000 / 3600, 1609.344 / 3600
BODY = "0,0\n1,4.5\n2,18\n"
TABBED = BODY.replace(",", "\t")
SPACED = BODY.replace(",", " ")


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **options):
        (tmp_path / "cycle.csv").write_bytes(text.encode(encoding))
        return load_drive_cycle(tmp_path / "cycle.csv", **options)

    return load


def assert_sample(cycle, scale):
    np.testing.assert_allclose(cycle.time, [0, 1, 2], rtol=1e-12)
    np.testing.assert_allclose(cycle.speed, np.array([0, 4.5, 18]) * scale, rtol=1e-12)


@pytest.mark.parametrize("name", schedules.LAYOUTS)
def test_the_layouts_of_published_cycles(tmp_path, name):
    cycle = load_drive_cycle(schedules.written(tmp_path, name))
    assert cycle.time.tolist() == list(range(len(schedules.speeds(name))))
    np.testing.assert_allclose(cycle.speed, schedules.speeds(name), rtol=1e-12)


@pytest.mark.parametrize(
    ("heading", "scale"),
    [
        ('"Test Time, secs","Target Speed, mph"', MPH),
        ("Test Time, secs,Target Speed, mph", MPH),
        ("Test Time, secs Target Speed, mph", MPH),
        ('"Test Time, secs Target Speed, mph",', MPH),
        ("cycSecs,cycMps,cycGrade,cycRoadType", 1),
        ("CYCSECS,CYCMPS", 1),
        ("time_s,mps", 1),
        ("time,mph,comment", MPH),
        ("time_seconds,speed_meters_per_second", 1),
        ("t,v_ms", 1),
        ("t / s,v / m·s⁻¹", 1),
        ("Time,vehSpdKph", KMH),
        ("Time,Speed (km/hr)", KMH),
        ("Time,Speed in miles per hour", MPH),
        ("Zeit [s],Geschwindigkeit [km/h]", KMH),
        ("Time,WLTC (km/h)", KMH),
        ('"Time\n(s)","Speed\n(km/h)"', KMH),
        ("Seconds,MPH", MPH),
        ("Time,Speed\ns,km/h", KMH),
        ("Time,Speed\n,[mph]", MPH),
        ("# time_s,speed_kmh\n# sampled at 1 Hz", KMH),
        ("time,kmh\n# averaged over 100 ms,,by the logger", KMH),
        ("Time,Speed\n-----,-----\ns,km/h", KMH),
        ("Speed over time, in mph\nGears,3.5,2.1\nTime step,1\n\ntime,kmh", KMH),
    ],
)
def test_headings(load, heading, scale):
    assert_sample(load(f"{heading}\n{BODY}"), scale)


@pytest.mark.parametrize(
    "text",
    [
        'A.TXT\tA Schedule\n"Test Time, secs Target Speed, mph"\t\n' + TABBED,
        "A.TXT\tA Schedule\nTest Time, secs Target Speed, mph\n" + TABBED,
        "Test Time, secs Target Speed, mph\t\tRemarks\n" + TABBED.replace("\n", "\tok\n"),
        "\tTest Time, secs Target Speed, mph\n\t0\t0\n\t1\t4.5\n\t2\t18\n",
        "Test Time, secs Target Speed, mph\n" + SPACED,
        "Time (s) Speed (mph)\n" + SPACED,
        "# time mph\n" + SPACED,
        "Time (s)\tmph\n0\t\t0\n1\t\t4.5\n2\t\t18\n",
        "Time  Road type  mph\n   0  Low speed    0\n   1  Low speed  4,5\n   2  Town        18",
        "| time | mph |\n|---|---|\n| 0 | 0 |\n| 1 | 4.5 |\n| 2 | 18 |\n",
        "sep=:\ntime:mph\n" + BODY.replace(",", ":"),
        ",time,mph\n7,0,0\n8,1,4.5\n9,2,18\n",
        "time,mph\n" + BODY + "\nMean,7.5\nSource: a test track\n\x1a",
        'time,mph,note\n0,0,"two\nlines"\n1,4.5\n2,18,5" of snow\n',
        "time_ms;mph\n0;0\n1.000;4,5\n2.000;18\n",
        'time_ms,mph\n0,0\n"1,000",4.5\n"2,000",18\n',
        "time_ms;mph\n0;0\n1 000;4,5\n2'000;18\n",
        "time;mph\n0,000;0\n1,000;4,500\n2,000;1,8E+01\n",
        "time,mph\n9:59:59,0\n10:00:00,4.5\n10:00:01,18\n",
        "timestamp,mph\n2020-02-29 23:59:59,0\n2020-03-01T00:00:00Z,4.5\n2020-03-01 00:00:01,18\n",
        "timestamp,cycle_sec,timestep,speed_mph,accel_meters_ps\n"
        "2020-01-01 08:00:00,0,1,0,0\n2020-01-01 08:00:05,1,1,4.5,2\n2020-01-01 08:00:09,2,1,18,6",
        "Lap time,Time,Speed limit mph,Wind speed m/s,mph\n5,0,9,9,0\n6,1,9,9,4.5\n7,2,9,9,18\n",
    ],
)
def test_layouts(load, text):
    assert_sample(load(text), MPH)


@pytest.mark.parametrize(("unit", "seconds"), [("ms", 0.001), ("min", 60), ("h", 3600)])
@pytest.mark.parametrize("heading", ["Time ({}),mps", "time_{},mps", "Time,Speed\n{},m/s"])
def test_time_units(load, heading, unit, seconds):
    cycle = load(f"{heading.format(unit)}\n3,1\n4,1\n")
    assert cycle.time == pytest.approx([3 * seconds, 4 * seconds])


@pytest.mark.parametrize("top", ["", "My trip to work\n", "time,speed\n", "time,Commute\n"])
@pytest.mark.parametrize(("unit", "scale"), [("m/s", 1), ("km/h", KMH), ("mph", MPH)])
def test_unit_argument_supplies_a_missing_unit(load, top, unit, scale):
    assert_sample(load(top + BODY, unit=unit), scale)


@pytest.mark.parametrize(
    "text",
    [
        "Time (s);Town;Town 3.1;Ring road\n0;1.0 ;4;7\n1;2.0 ;5;8\n2;;6;9\n3;;;10\n4;;;\n",
        "time,Town,Town 3.1,Ring road\n0,1,4,7\n1,2,5,8\n2,NA,6,9\n3,NA,NA,10\n",
        "Time (s)  Town  Town 3.1  Ring road\n"
        "       0     1         4          7\n"
        "       1     2         5          8\n"
        "       2               6          9\n"
        "       3                         10\n",
        "t;Town;t;Town 3.1;t;Ring road\n0;1;0;4;0;7\n1;2;1;5;1;8\n;;2;6;2;9\n;;;;3;10\n",
    ],
)
def test_a_cycle_in_each_column(load, text):
    cycles = {"Town": [1, 2], "Town 3.1": [4, 5, 6], "ring ROAD": [7, 8, 9, 10]}
    for column, speeds in cycles.items():
        assert load(text, unit="m/s", column=column) == DriveCycle(range(len(speeds)), speeds)


@pytest.mark.parametrize(
    ("column", "speed"), [("v", 1), ("V", 2), ("GPS_Speed (m/s)", 3), (" gps speed", 3), ("7", 4)]
)
def test_the_strictest_match_chooses_the_column(load, column, speed):
    text = "time,v,V,GPS_Speed (m/s),7\n0,1,2,3,4\n1,1,2,3,4\n"
    assert load(text, unit="m/s", column=column).speed[0] == speed


def test_each_column_has_its_own_cell_of_the_unit_row(load):
    assert_sample(load("Time;A;B\ns;km/h;mph\n0;1;0\n1;1;4,5\n2;1;18\n", column="B"), MPH)


@settings(max_examples=200)
@given(data=st.data(), tenths=st.lists(st.integers(0, 1500), min_size=2, max_size=6))
def test_any_mixture_of_saving_habits(tmp_path_factory, data, tenths):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    separator, mark, quote = pick(",", ", ", ";", "\t", "|", "   "), pick(".", ","), pick("", '"')
    if "," in separator and mark == ",":
        quote = '"'
    times = [i / 2 for i in range(len(tenths))]
    columns = [
        ["Time", "s", *times],
        ["Vehicle speed", "km/h", *(n / 10 for n in tenths)],
        ["Engine speed", "rpm", *(900 + n for n in tenths)],
        ["Acceleration", "m/s²", *(-n / 100 for n in tenths)],
    ][: pick(2, 3, 4)]
    if pick(False, True):
        columns = [[f"{name} ({unit})", *values] for name, unit, *values in columns]
    columns = data.draw(st.permutations(columns))
    before, after = pick("", separator), pick("", separator)
    lines = [
        before + separator.join(quote + str(c).replace(".", mark) + quote for c in row) + after
        for row in zip(*columns, strict=True)
    ]
    lines.insert(data.draw(st.integers(0, len(lines))), pick("", separator * 2))
    title = pick([], ["Prüfzyklus 3, 2020"], ["Speed against time", ""], [f"sep={separator[0]}"])
    text = pick(str, str.upper, str.lower)(pick("\n", "\r\n", "\r").join(title + lines))
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    path = tmp_path_factory.getbasetemp() / "mixture.csv"
    path.write_bytes(text.encode(encoding))
    cycle = load_drive_cycle(path)
    assert cycle.time.tolist() == times
    np.testing.assert_allclose(cycle.speed, np.array(tenths) / 36, rtol=1e-12)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-be"])
def test_accented_headings_survive_their_encoding(load, encoding):
    text = "Zeit;Überland;Stadt\n0;0;1\n1;4,5;1\n2;18;1\n"
    assert_sample(load(text, encoding, unit="km/h", column="Überland"), KMH)
