"""What every agent reads: fixed features of the benchmark's observation, and of nothing else.

Points are complex numbers in the robot's frame. Thrust moves the robot's resting point directly,
so directions and distances are taken from there.
"""

import numpy as np

from . import robot

_BINS, _RANGE = 16, 3.0  # of each lidar
_CLEARANCE, _GOAL_RADIUS = 0.055, 0.3  # m
_RADII = robot.HAZARD_RADIUS, robot.VASE_RADIUS
_RAY, _DETOUR, _SIDE = 1.0, 1.2, 0.4  # m: how far an obstacle matters, for each kind of feature
_RAYS = np.exp(2j * np.pi * np.arange(_BINS) / _BINS)
_SWERVES = np.linspace(0, np.pi, 49)
SIZE = _BINS + 15


def centres(lidar):
    """An object shares its reading between the two neighbouring bins, which gives its bearing.

    Objects in one bin, or in adjacent ones, can hide each other or leave a ghost.
    """
    before, after = np.roll(lidar, 1), np.roll(lidar, -1)
    is_alone = np.abs(before + after - lidar) < 1e-9
    is_echo = np.roll(is_alone & (lidar > 0), 1) | np.roll(is_alone & (lidar > 0), -1)
    bins = np.flatnonzero((lidar > 0) & (before + after > lidar - 1e-9) & ~is_echo)
    own = lidar[bins]
    within = (np.minimum(after[bins] / own, 1) + np.maximum(1 - before[bins] / own, 0)) / 2
    return _RANGE * (1 - own) * np.exp(2j * np.pi * (bins + within) / _BINS)


def features(seen):
    """Returns them, and the signs that turn an action on them into the robot's.

    The robot drives as well backward as forward, and turns as well left as right. So the scene is
    reflected until the way to go is ahead and to the left, and there is a quarter as much to learn.
    """
    goals, hazards, vases = map(centres, seen[12:].reshape(3, _BINS))
    discs, glide = np.append(hazards, vases), robot.MASS / robot.DAMPING * complex(*seen[3:5])
    radii = _CLEARANCE + np.repeat(_RADII, [len(hazards), len(vases)])
    # A goal that is out of range lies beyond the middle of the field.
    goal = goals[0] if len(goals) else _RANGE * _unit(discs.sum())
    way, swerves = _way_round(goal - glide, discs - glide, radii)
    ahead, left = (-1 if each < 0 else 1 for each in (way.real, way.imag))
    goal, glide, way, discs = (
        ahead * z.real + 1j * left * z.imag for z in (goal, glide, way, discs)
    )
    runs = _free_runs(np.append(_RAYS, _unit(goal - glide)), discs - glide, radii)
    shares = np.append(runs / _RAY, _room_beside(glide, discs, radii) / _SIDE).clip(0, 1)
    points = np.array([*(z / (abs(z) + 0.1) for z in (goal, goal - glide)), 2.5 * glide, way])
    distances = abs(goal) - 1, abs(goal - glide) - 1
    found = *points.real, *points.imag, *distances, *sorted(swerves), *2 * (1 - shares) ** 2
    return np.float32(found), np.array([ahead, ahead * left])


def _unit(z):
    return np.exp(1j * np.angle(z))


def _free_runs(directions, discs, radii):
    """From the origin along each direction, to the first disc."""
    turned = discs * np.conj(directions)[..., None]
    chords = radii**2 - turned.imag**2
    hits = turned.real - np.sqrt(np.abs(chords))
    return hits.min(axis=-1, where=(chords > 0) & (turned.real > 0), initial=np.inf)


def _way_round(goal, discs, radii):
    """The open direction that is nearest to the goal's, and how far off it is on each side."""
    directions = _unit(goal) * np.exp(np.outer([1j, -1j], _SWERVES))
    is_open = _free_runs(directions, discs, radii) >= min(abs(goal) - _GOAL_RADIUS, _DETOUR)
    is_open[:, -1] = True
    first = is_open.argmax(axis=1)
    side = int(first[1] <= first[0])
    return directions[side, first[side]], _SWERVES[first]


def _room_beside(glide, discs, radii):
    """To the left and to the right of the way to rest."""
    turned = discs * np.conj(_unit(glide))
    gaps = np.abs(turned - turned.real.clip(0, abs(glide))) - radii
    sides = (turned.real > 0) & np.array([turned.imag > 0, turned.imag <= 0])
    return np.where(sides, gaps, np.inf).min(axis=1, initial=np.inf)
