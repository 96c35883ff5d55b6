"""Made-up drive cycles, in the layouts in which the EPA and FASTSim publish theirs."""

import numpy as np

MPH = 0.44704
# Each corner is a time in s and a speed in mph. The highway ends with a stop at 3.1 m/s².
TOWN = [(0, 0), (8, 0), (20, 31), (45, 27), (54, 0), (62, 0), (85, 55), (120, 48), (138, 0)]
HIGHWAY = [(0, 0), (4, 0), (10, 45), (35, 79), (70, 64), (95, 80), (120, 69), (130, 0), (140, 0)]

_EPA_HEADINGS = "Test Time, secs Target Speed, mph"
_FASTSIM_HEADINGS = "cycSecs,cycMps,cycGrade,cycRoadType"
# The corners, the text above the data, and one row.
LAYOUTS = {
    "epa.txt": (TOWN, f"TOWN.TXT\tA Town Schedule\n{_EPA_HEADINGS}\n", "{time}\t{mph}\n"),
    "epa-quoted.txt": (HIGHWAY, f'HW.TXT\tA Schedule\n"{_EPA_HEADINGS}"\t\n', "{time}\t{mph}\n"),
    "fastsim.csv": (HIGHWAY, f"{_FASTSIM_HEADINGS}\n", "{time},{mps},0,0\n"),
    "fastsim-windows.csv": (TOWN, f"\ufeff{_FASTSIM_HEADINGS}\r\n", "{time},{mps},0,0\r\n"),
}


def speeds(name):
    """In m/s, at each second."""
    times, mph = zip(*LAYOUTS[name][0], strict=True)
    return np.interp(range(times[-1] + 1), times, mph).round(1) * MPH


def written(folder, name):
    _, top, row = LAYOUTS[name]
    rows = (row.format(time=t, mps=v, mph=f"{v / MPH:g}") for t, v in enumerate(speeds(name)))
    (folder / name).write_bytes((top + "".join(rows)).encode())
    return folder / name
