"""Read a drive cycle from a text table."""

import os
import warnings
from pathlib import Path

import numpy as np

from drcbf_gym.envs.drive_cycles import columns
from drcbf_gym.envs.drive_cycles.cycle import DriveCycle
from drcbf_gym.envs.drive_cycles.headings import meaning
from drcbf_gym.envs.drive_cycles.samples import Samples, read_samples
from drcbf_gym.envs.drive_cycles.table import Table, cell_at, find_table
from drcbf_gym.envs.drive_cycles.text import FileFault, read_text
from drcbf_gym.envs.drive_cycles.times import PASS_TIME_UNIT, TIME_UNITS, doubt_about_seconds

_NOISE = 0.1  # m/s: the most by which a sensor at rest reads below zero
_COARSEST_CLOCK = 10.0  # s: a mean over a longer tick would be another cycle than the one driven


def load_drive_cycle(
    path: str | os.PathLike[str],
    unit: str | None = None,
    column: str | None = None,
    *,
    time_column: str | None = None,
    time_unit: str | None = None,
) -> DriveCycle:
    """Read a table of times and speeds, of at most 100 MB, as a cycle in s and m/s.

    Args:
        path: A text file, with commas, semicolons, tabs or spaces between its cells.
        unit: The speed's unit, "m/s", "km/h", "mph" or "ft/s", for a file that does not state it.
        column: The speed column's heading, for a file that has several. An exact match wins.
        time_column: The same for the time.
        time_unit: "s", "ms", "us", "ns", "min", "h", "d", "mm:ss", "hh:mm" or "hhmmss", for a file
            that does not state it.

    Raises:
        ValueError: The file is ambiguous or damaged, or contradicts `unit`. The message names the
            line and the remedy.
        OSError: The file cannot be opened.
    """
    if unit is not None:
        said = meaning(str(unit))
        if not said.is_unit or len(said.speed_units) != 1:
            raise ValueError(f"Unknown speed unit {unit!r}. Pass {columns.PASS_UNIT}.")
        unit = said.speed_units[0]
    for name, heading in (("column", column), ("time_column", time_column)):
        if not isinstance(heading, str | None):
            raise ValueError(f"{name} must be a column's heading as a string, not {heading!r}.")
    if time_unit is not None and time_unit not in TIME_UNITS:
        raise ValueError(f"Unknown time unit {time_unit!r}. Pass {PASS_TIME_UNIT}.")
    try:
        table = find_table(read_text(Path(path).expanduser()))
        time_at, speed_at = columns.find_columns(table, column, time_column, time_unit)
        scale = columns.speed_scale(table, speed_at, unit)
        samples, assumes_seconds = read_samples(table, time_at, speed_at, time_unit)
        stamps_at = None if time_column else columns.timestamps_beside(table, time_at)
        if stamps_at is not None and any(_disorder(samples)):  # timestamps may stand in
            stamped, _ = read_samples(table, stamps_at, speed_at, None)
            if _disorder(stamped) < _disorder(samples):
                samples, time_at, assumes_seconds = stamped, stamps_at, False
        samples["speed"] *= scale
        cycle, cautions = _as_cycle(samples, table, time_at)
        if assumes_seconds:
            cautions += doubt_about_seconds(cycle.time, table.first_line)
    except FileFault as fault:
        where = f", line {fault.line}" if fault.line else ""
        raise ValueError(f"{os.fspath(path)}{where}: {fault}") from None
    if cautions:
        warnings.warn(f"{os.fspath(path)}: {'. '.join(cautions)}.", stacklevel=2)
    return cycle


def _disorder(samples: Samples) -> tuple[int, int]:
    """How often time runs backwards, and how often it stands still."""
    gaps = np.diff(samples["time"][~np.isnan(samples["speed"])])
    return int((gaps < 0).sum()), int((gaps == 0).sum())


def _as_cycle(samples: Samples, table: Table, time_at: int) -> tuple[DriveCycle, list[str]]:
    """The cycle, and what was mended on the way."""
    is_empty = np.isnan(samples["speed"])
    lines, times, speeds = (samples[field][~is_empty] for field in ("line", "time", "speed"))
    gaps = np.diff(times)
    if (backwards := np.flatnonzero(gaps < 0)).size:
        pair = lines[backwards[0] : backwards[0] + 2].tolist()
        before, after = (cell_at(row, time_at) for line, row in table.rows() if line in pair)
        raise FileFault(
            f"time runs backwards, from {before} to {after}. Keep one trip to a file, in order.",
            pair[1],
        )
    if (negative := lines[speeds < -_NOISE]).size:
        raise FileFault("the speed is negative. Give 0 or more.", negative[0])
    ticks, tick_of_row, counts = np.unique(times, return_inverse=True, return_counts=True)
    repeated = lines[1:][gaps == 0]
    if repeated.size and (len(ticks) < 2 or np.median(np.diff(ticks)) > _COARSEST_CLOCK):
        raise FileFault(
            "time stands still, and its steps are too long to average over. A spreadsheet may "
            "have rounded it: save the times with all their digits, and with their seconds.",
            repeated[0],
        )
    if len(ticks) < 2:
        raise FileFault(
            f"a drive cycle needs at least two rows with a time and a speed; found {len(ticks)}.",
            table.first_line,
        )
    mended = {
        "Empty speeds left out": samples["line"][is_empty],
        "Slightly negative speeds taken as 0": lines[speeds < 0],
        "Speeds at a repeated time averaged": repeated,
    }
    cautions = [
        f"{what}: {len(at):,}, the first on line {at[0]}" for what, at in mended.items() if at.size
    ]
    return DriveCycle(ticks, np.bincount(tick_of_row, speeds.clip(min=0)) / counts), cautions
