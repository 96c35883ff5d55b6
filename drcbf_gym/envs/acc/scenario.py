"""From a user's arguments and reset options, checked, to the records that compiled code reads.

There is one record for a scenario, and one for each car's episode. A record is passed by address,
so a step costs the same however many fields it has.
"""

import difflib
import math
import os
from collections.abc import Callable
from dataclasses import asdict, fields
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.envs.acc import signals
from drcbf_gym.envs.acc.limits import MAX_GAP, CarLimits
from drcbf_gym.envs.acc.physics import LONGEST_SUBSTEP
from drcbf_gym.envs.acc.task import FARTHEST_START
from drcbf_gym.envs.drive_cycles import DriveCycle, load_drive_cycle
from drcbf_gym.envs.link import ARGUMENTS
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.checks import not_negative, positive, real_array

SETTINGS = np.dtype(
    [(field.name, "f8") for field in fields(CarLimits)]
    + [
        ("dt", "f8"),
        ("substeps", "i8"),
        ("episode_steps", "i8"),
        ("disturbance", "i8"),
        ("disturbance_scale", "f8"),
        ("lead", "i8"),
        ("lead_start_speed", "f8"),
    ],
    align=True,
)

EPISODE = np.dtype(
    [
        ("key", "i8"),  # decides all that is random in the episode
        ("steps", "i8"),
        ("travelled", "f8"),  # m
        ("command", "f8"),  # m/s², the last u
        ("least_gap", "f8"),  # m, over the last step
        # The lead's present leg: it moves toward a speed at a rate, until a time.
        ("leg", "i8"),
        ("leg_speed", "f8"),
        ("leg_rate", "f8"),
        ("leg_end", "f8"),
    ],
    align=True,
)


Disturbance: TypeAlias = str | Callable[[float, Array], ArrayLike]
Lead: TypeAlias = str | float | os.PathLike[str] | DriveCycle | Callable[[float, Array], float]

_EPISODE_SECONDS = 60.0
_CONSTANT_SPEED = 20.0  # m/s, the paper's lead
_LEADS = (
    '"traffic", "constant", a speed in m/s, a DriveCycle, the path of one, '
    "or a function (t, state) -> acceleration"
)


class Scenario:
    """All that stays the same from episode to episode. Takes `CarEnv`'s keyword arguments."""

    reads_file = False

    def __init__(
        self,
        *,
        dt: float = 0.1,
        disturbance: Disturbance = "random",
        disturbance_scale: float = 1.0,
        lead: Lead = "traffic",
        lead_unit: str | None = None,
        lead_column: str | None = None,
        lead_time_column: str | None = None,
        lead_time_unit: str | None = None,
        episode_seconds: float | None = None,
        **limits: float,
    ) -> None:
        self.limits = _limits(limits)
        self.dt = positive(dt, "dt", 10.0)
        if self.dt < 1e-6:
            raise ValueError(f"dt must be at least 1e-06 s, not {dt!r}.")
        self.substeps = _count(self.dt, LONGEST_SUBSTEP)
        scale = not_negative(disturbance_scale, "disturbance_scale", 100.0)
        self.disturbance_function = disturbance if callable(disturbance) else None
        self.lead_function = lead if callable(lead) else None
        self.has_functions = callable(disturbance) or callable(lead)

        self.reads_file = _is_path(lead)
        lead = _load_lead(
            lead, lead_unit, lead_column, time_column=lead_time_column, time_unit=lead_time_unit
        )
        lead_kind, lead_speed = _lead_kind(lead, self.limits)
        self.cycle = np.zeros((2, 0))
        if isinstance(lead, DriveCycle):
            _check_cycle(lead, self.limits)
            self.cycle = np.array([lead.time - lead.time[0], lead.speed])
        if episode_seconds is None:
            episode_seconds = self.cycle[0, -1] if self.cycle.size else _EPISODE_SECONDS
        seconds = positive(episode_seconds, "episode_seconds")

        opening = self.limits.lead_max_speed * (1 + max(scale, 1) * self.limits.unmatched_share)
        longest = (MAX_GAP - FARTHEST_START) / opening - self.dt
        if seconds > longest:
            raise ValueError(
                f"In an episode of {seconds:g} s the gap could pass {MAX_GAP:g} m, the most that "
                f"the model covers. Pass episode_seconds={math.floor(longest)} or less."
            )
        self.episode_steps = _count(seconds, self.dt)
        self.farthest_start = MAX_GAP - opening * self.episode_steps * self.dt

        self.settings = np.zeros(1, SETTINGS)
        for name, value in dict(
            asdict(self.limits),
            dt=self.dt,
            substeps=self.substeps,
            episode_steps=self.episode_steps,
            disturbance=_disturbance_kind(disturbance),
            disturbance_scale=scale,
            lead=lead_kind,
            lead_start_speed=lead_speed,
        ).items():
            self.settings[name] = value


def _count(whole: float, part: float) -> int:
    """How many parts cover the whole, where 0.14 / 0.02 is 7 however it is rounded."""
    return max(math.ceil(whole / part * (1 - 1e-12)), 1)


def _limits(given: dict[str, float]) -> CarLimits:
    known = [field.name for field in fields(CarLimits)]
    for name in given.keys() - set(known):
        known += [*(Scenario.__init__.__kwdefaults__ or ()), *ARGUMENTS, "render_mode"]
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"Did you mean {close[0]}?" if close else f"It takes {', '.join(known)}."
        raise TypeError(f"The car has no argument {name!r}. {hint}")
    return CarLimits(**given)


def _disturbance_kind(disturbance: Any) -> int:
    if callable(disturbance):
        return signals.GIVEN_DISTURBANCE
    if isinstance(disturbance, str) and disturbance in signals.DISTURBANCES:
        return signals.DISTURBANCES.index(disturbance)
    raise ValueError(
        f"Unknown disturbance {disturbance!r}. Pass one of {', '.join(signals.DISTURBANCES)}, "
        "or a function (t, state) -> (d_u, d_m)."
    )


def _is_path(lead: Lead) -> bool:
    return isinstance(lead, str | os.PathLike) and lead not in ("traffic", "constant")


def _load_lead(lead: Any, unit: str | None, column: str | None, **times: str | None) -> Lead:
    if _is_path(lead):
        if not Path(lead).expanduser().exists():
            raise FileNotFoundError(f"There is no file {os.fspath(lead)!r}. lead takes {_LEADS}.")
        return load_drive_cycle(lead, unit, column, **times)
    if any(each is not None for each in (unit, column, *times.values())):
        raise ValueError(
            "lead_unit and lead_column say how to read a file, as do those for the time, but "
            f"lead is {lead!r}. "
            "Pass a drive cycle's path as lead, or leave them out."
        )
    return lead


def _lead_kind(lead: Any, limits: CarLimits) -> tuple[int, float]:
    """The lead's kind, and its first speed where that is not drawn."""
    if isinstance(lead, DriveCycle):
        return signals.CYCLE, lead.speed[0]
    if callable(lead):
        return signals.GIVEN_LEAD, 0.0
    if isinstance(lead, str):
        if lead == "traffic":
            return signals.GENERATED, 0.0
        return signals.CONSTANT, min(_CONSTANT_SPEED, limits.lead_max_speed)
    if not isinstance(lead, Real):
        raise ValueError(f"lead takes {_LEADS}, not {lead!r}.")
    speed = not_negative(lead, "lead, as a speed in m/s,")
    if speed > limits.lead_max_speed:
        raise ValueError(
            f"lead={speed:g} m/s is above the lead's limit of {limits.lead_max_speed:g} m/s. "
            f"Pass lead_max_speed={_round_up(speed)} to widen it."
        )
    return signals.CONSTANT, speed


def _check_cycle(cycle: DriveCycle, limits: CarLimits) -> None:
    faults = []
    if (fast := cycle.speed > limits.lead_max_speed).any():
        i = fast.argmax()
        faults.append(
            f"At {cycle.time[i]:.10g} s the drive cycle reaches {cycle.speed[i]:g} m/s, above the "
            f"lead's limit of {limits.lead_max_speed:g} m/s. Check the speed's unit, or pass "
            f"lead_max_speed={_round_up(cycle.speed.max())} to admit the whole cycle."
        )
    with np.errstate(over="ignore"):
        slopes = np.diff(cycle.speed) / np.diff(cycle.time)
    # A slope at the limit may be rounded past it; the lead is held to the limit regardless.
    if (harsh := np.abs(slopes) > limits.lead_max_acceleration * (1 + 1e-9)).any():
        i = harsh.argmax()
        faults.append(
            f"From {cycle.time[i]:.10g} s to {cycle.time[i + 1]:.10g} s the drive cycle "
            f"{'speeds up' if slopes[i] > 0 else 'brakes'} at {abs(slopes[i]):g} m/s², above the "
            f"lead's limit of {limits.lead_max_acceleration:g} m/s². Smooth it, or pass "
            f"lead_max_acceleration={_round_up(np.abs(slopes).max())} to admit the whole cycle."
        )
    if faults:
        raise ValueError(" ".join(faults))


def _round_up(value: float) -> float:
    nearest = round(float(value), 2)
    return nearest if nearest >= value else round(nearest + 0.01, 2)


NAN_ACTION = (
    "The action{} is NaN, so nothing was stepped. Pass a number within ±1; "
    "a policy that gives NaN has usually diverged."
)


def check_states(states: Array, limits: CarLimits) -> None:
    """Refuse rows of (gap, speed, lead speed) that the model cannot be in."""
    gaps = states[:, 0]
    if not np.isfinite(gaps).all():
        raise ValueError(f"The state's gap is {gaps[~np.isfinite(gaps)][0]}: give a finite one.")
    for column, name, argument in ((1, "speed", "max_speed"), (2, "lead speed", "lead_max_speed")):
        speeds, most = states[:, column], getattr(limits, argument)
        if not (possible := (speeds >= 0) & (speeds <= most)).all():
            raise ValueError(
                f"The state's {name} is {speeds[~possible][0]}: give one within "
                f"0…{most:g} m/s. The argument {argument} widens that."
            )


def given_starts(
    options: dict[str, Any], scenario: Scenario, *shapes: tuple[int, ...], cars: Any = ...
) -> Array | None:
    """The rows that the reset option "state" gives for `cars`, if it is there."""
    if unknown := options.keys() - {"state"}:
        raise ValueError(
            f"Unknown reset option {unknown.pop()!r}. "
            'Pass {"state": (gap, speed, lead_speed)} to start from a given state.'
        )
    if options.get("state") is None:
        return None
    given = real_array(options["state"], "The state (gap, speed, lead_speed)", *shapes)
    states = given[cars] if given.ndim == 2 else given[None]
    check_states(states, scenario.limits)
    gaps = states[:, 0]
    if not (possible := (gaps > 0) & (gaps < scenario.farthest_start)).all():
        raise ValueError(
            f"An episode cannot start at a gap of {gaps[~possible][0]:g} m: give one above 0 "
            f"and below {scenario.farthest_start:.0f} m."
        )
    return states
