"""What is declared about a drone's world, and the records in which compiled code reads it."""

import math
from dataclasses import dataclass

import numpy as np

from drcbf_gym.envs.uav.airframe import BODY_RADIUS
from drcbf_gym.envs.uav.flight import CONTROL_DT, TUBE, TUBE_SPEED
from drcbf_gym.envs.uav.reference import CORNER_CUT, LAG, MAX_ACCELERATION
from drcbf_gym.filters import BrakingCurve

BAND = (0.9, 1.5)  # m: the altitudes of the obstacles' centres
CLIMB_SHARE = 0.5  # an obstacle's vertical speed limit, as a share of its horizontal one
MOST_OBSTACLES = 16

POINT_ACCELERATION = 4.0  # m/s², each axis
POINT_DISTURBANCE = 1.0  # m/s², each axis
ROTOR_WIND, MOST_ROTOR_WIND = 0.5, 0.9  # m/s², each axis, where the agent flies the rotors
LARGEST_DRIFT = 0.2  # m/s², on any axis of the paper's drift terms

_HIGHEST_START = 1.8  # m
_CLIMB_SECONDS = 1.0  # in which the rotors take the body to its refuge

# The manoeuvre. Its brake eases off over more than a step, so that it never overshoots.
EASING = 1.5 * CONTROL_DT  # s
CLIMB_SPEED = 1.85  # m/s

# Gentle, so that the QP steers round an obstacle before the manoeuvre has to.
APPROACH = BrakingCurve(2.0, slope=1.25)


@dataclass(frozen=True)
class Scene:
    """Lengths are in m. The floor is at altitude 0, and the walls are centred on the origin.

    Attributes:
        is_point: A point mass in open space, and not the quadrotor.
        obstacle_speed: The limit on each horizontal axis of an obstacle's velocity, in m/s.
        arena_size: From wall to wall, or infinite for no walls.
        ceiling: Infinite for the point mass, which has no floor either.
        has_rotors: Whether the agent flies the rotors, and the filter guards the body itself.
        rotor_wind: The bound on each axis of the wind in that case, in m/s².
    """

    is_point: bool
    obstacles: int
    obstacle_radius: float
    obstacle_speed: float
    arena_size: float
    ceiling: float
    episode_seconds: float
    has_rotors: bool = False
    rotor_wind: float = ROTOR_WIND

    @property
    def wind_on_each_axis(self) -> float | None:
        """None where the wind is bounded by a ball."""
        return POINT_DISTURBANCE if self.is_point else self.rotor_wind if self.has_rotors else None

    @property
    def acceleration(self) -> float:
        return POINT_ACCELERATION if self.is_point else MAX_ACCELERATION

    @property
    def braking(self) -> float:
        """What full input is sure to achieve, less a reserve for the action's cast to float32."""
        opposed = POINT_DISTURBANCE + LARGEST_DRIFT if self.is_point else 0.0
        return 0.999 * (self.acceleration - opposed)

    @property
    def obstacle_limits(self) -> tuple[float, float, float]:
        return self.obstacle_speed, self.obstacle_speed, CLIMB_SHARE * self.obstacle_speed

    @property
    def closing_speed(self) -> float:
        """The fastest that an obstacle can move, in any direction."""
        return math.hypot(*self.obstacle_limits)

    @property
    def body_radius(self) -> float:
        return 0.0 if self.is_point else BODY_RADIUS

    @property
    def keep_out(self) -> float:
        """The least distance from the filtered point to an obstacle's centre."""
        if self.is_point or self.has_rotors:
            return self.obstacle_radius + self.body_radius
        lag = CORNER_CUT + LAG * self.closing_speed
        return self.obstacle_radius + BODY_RADIUS + TUBE + lag

    @property
    def sides(self) -> list[tuple[str, int, int, float]]:
        """Each flat side's name, axis and outward sign, and the most that sign·position may be."""
        if self.is_point:
            return []
        inset = BODY_RADIUS + TUBE
        sides = [("floor", 2, -1, -inset), ("ceiling", 2, 1, self.ceiling - inset)]
        if math.isfinite(self.arena_size):
            walls = (("east", 0, 1), ("west", 0, -1), ("north", 1, 1), ("south", 1, -1))
            limit = self.arena_size / 2 - inset
            sides += [(f"{name} wall", axis, sign, limit) for name, axis, sign in walls]
        return sides

    @property
    def safe_altitude(self) -> float:
        """From here up, no obstacle can reach the filtered point."""
        return BAND[1] + self.keep_out

    @property
    def hover_altitude(self) -> float:
        """Where the climb ends: so high that the QP has room again, whatever is below."""
        return self.safe_altitude + _approach_distance(self.closing_speed + 0.15)

    @property
    def _tube_room(self) -> float:
        """In m: enough for the tube of a backup plan that hovers."""
        return 0.8 + 1.5 * max(self.rotor_wind - ROTOR_WIND, 0)

    @property
    def lowest_ceiling(self) -> float:
        if self.has_rotors and self.obstacle_speed:  # for a refuge above the obstacles
            return self.safe_altitude + self._tube_room + self.body_radius
        if self.has_rotors:
            return _HIGHEST_START + self._tube_room
        overshoot = TUBE_SPEED * (CONTROL_DT + EASING) + TUBE_SPEED**2 / (2 * self.braking)
        return self.hover_altitude + overshoot + BODY_RADIUS + TUBE

    @property
    def room(self) -> float:
        """How far obstacles start from the drone, which is then safe at rest, and from the goal."""
        if self.has_rotors:
            return self.keep_out + self._tube_room + _CLIMB_SECONDS * self.obstacle_speed
        climb = self.safe_altitude - BAND[0] + CLIMB_SPEED**2 / (2 * self.braking)
        creep = self.obstacle_speed + self.acceleration * EASING
        escaping = math.sqrt(2) * creep * climb / CLIMB_SPEED
        steering = _approach_distance(self.closing_speed)
        return self.keep_out + max(escaping, steering) + 0.2


def _approach_distance(speed: float) -> float:
    """The inverse of `APPROACH`."""
    return speed**2 / (2 * APPROACH.deceleration) + speed / APPROACH.slope


MOTIONS = ("still", "drift", "cross", "pursue")
STILL, DRIFT, CROSS, PURSUE, GIVEN_MOTION = range(5)
CALM, GUSTS, WORST, GIVEN_WIND = range(4)  # in the order of `WINDS`
GUST_COUNT = 32

SETTINGS = np.dtype(
    [
        ("motion", np.int64),
        ("wind", np.int64),
        ("episode_steps", np.int64),
        ("scale", np.float64),
        ("obstacle_speed", np.float64),
        ("contact", np.float64),  # between the centres of drone and obstacle, as they touch
        ("keep_out", np.float64),  # these two as in `Scene`
        ("closing_speed", np.float64),
        ("roam", np.float64),  # drifting obstacles turn back here
        ("fence", np.float64),  # no obstacle's centre passes this
        # Where the drone's centre is when it touches. Infinite for a side that is not there.
        ("wall", np.float64),
        ("floor", np.float64),
        ("ceiling", np.float64),
    ],
    align=True,
)

EPISODE = np.dtype(
    [
        ("steps", np.int64),
        ("goal", np.float64, 3),
        ("anchors", np.float64, (MOST_OBSTACLES, 3)),  # where each obstacle started
        ("headings", np.float64, (MOST_OBSTACLES, 3)),  # of the obstacles that drift or cross
        ("velocities", np.float64, (MOST_OBSTACLES, 3)),  # during the last step
        ("gust_steps", np.int64),
        ("gusts", np.float64, (GUST_COUNT, 3)),
        ("wind", np.float64, 3),  # on the point mass, during the last step
    ],
    align=True,
)
