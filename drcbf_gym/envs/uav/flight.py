"""The quadrotor in flight: reference, controller, airframe, wind and body tied together."""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.envs.uav import airframe, controller, reference
from drcbf_gym.envs.uav.airframe import HOVER_THRUST, PHYSICS_DT
from drcbf_gym.envs.uav.body import Body, BodyState
from drcbf_gym.envs.uav.reference import MAX_ACCELERATION, Reference
from drcbf_gym.envs.uav.vectors import ZERO, Vector, add, as_vector, norm, vector_at
from drcbf_gym.envs.uav.wind import Wind, WindFunction
from drcbf_gym.trusted.native.jit import compiled

SUBSTEPS = 10
CONTROL_DT = SUBSTEPS * PHYSICS_DT  # s
TUBE = 0.30  # m from body to reference: measured by scripts/tube_search.py, not proved
TUBE_SPEED = 2.0  # m/s: the limit on each axis of ż under which the tube is measured

# The compiled step works in one array, since each further argument slows every call.
_LEAD, _LEAD_VELOCITY, _ACCELERATION, _ACTION, _WIND = 0, 3, 6, 9, 12
_THRUSTS, _DISTANCE, _PATH = 15, 19, 20
_SIZE = _PATH + 3 * (SUBSTEPS + 1)


class Flight:
    """A quadrotor that tracks a reference, which the caller steers by its acceleration.

    `wind` is "none", "gusts", "worst" or a function of (time, position, velocity), and
    `wind_scale` multiplies it. A copy or an unpickled flight continues bit for bit; it needs a
    wind function that can be copied.

    Each attribute is replaced, never changed in place, by `reset` and `step`:

        body        the `BodyState`
        reference   the `Reference`
        path        (SUBSTEPS, 3): the body's position after each physics step of the last step
        distance    the greatest distance from body to reference along `path`, in m
        thrusts     (4,): each rotor's thrust, in N
        wind        the wind during the last step, in m/s²
    """

    def __init__(self, wind: str | WindFunction = "gusts", wind_scale: float = 1.0) -> None:
        self._weather, self._wind_scale = Wind(wind), wind_scale
        self._physics = Body()
        self.reset(ZERO)

    @property
    def weather(self) -> Wind:
        return self._weather

    @property
    def time(self) -> float:
        """Seconds since the reset."""
        return self._steps * CONTROL_DT

    def reset(self, position: ArrayLike, seed: int | None = None) -> None:
        """Hover at rest at `position`. `seed` fixes the gusts."""
        start = as_vector(position, "The position")
        self._weather.reset(seed)
        self._steps = 0
        self.body = BodyState(start)
        self.reference = Reference(start, ZERO, start, ZERO, ZERO)
        self.path = np.tile(start, (SUBSTEPS, 1))
        self.distance = 0.0
        self.thrusts = np.full(4, HOVER_THRUST)
        self.wind = ZERO

    def step(self, acceleration: ArrayLike, toward: ArrayLike | None = None) -> None:
        """Hold z̈ = `acceleration` for `CONTROL_DT`. A refused step changes nothing.

        `toward` is a direction, of any length, in which the worst wind is to push the body.
        Without one it drives body and reference apart. The other winds ignore it.
        """
        action = as_vector(acceleration, "The acceleration")
        if max(map(abs, action)) > MAX_ACCELERATION:
            raise ValueError(
                f"The acceleration {action} leaves ±{MAX_ACCELERATION} m/s². Clip each axis."
            )
        direction = None if toward is None else as_vector(toward, "The direction `toward`")
        wind = self._weather(self.time, self.body, self.reference, direction)
        if (times := self._wind_scale) != 1:
            wind = (times * wind[0], times * wind[1], times * wind[2])

        lead, lead_velocity, _, _, lagged = self.reference
        work = np.zeros(_SIZE)
        work[:_THRUSTS] = (*lead, *lead_velocity, *lagged, *action, *wind)
        work[_THRUSTS:_DISTANCE] = self.thrusts
        self.body = self._physics.advance(self.body, functools.partial(_drive, work), SUBSTEPS)
        self.reference = Reference(*_finish(work, *self.body.position))
        self.path = work[_PATH + 3 :].reshape(SUBSTEPS, 3)
        self.distance = work.item(_DISTANCE)
        self.thrusts = work[_THRUSTS:_DISTANCE]
        self.wind = wind
        self._steps += 1

    def close(self) -> None:
        """Release the PyBullet client. A later step opens another."""
        self._physics.close()


@compiled
def _record(
    work: np.ndarray, substep: int, position: Vector
) -> tuple[Vector, Vector, Vector, Vector, Vector]:
    """Note where the body is after `substep` physics steps; return the reference's fields then."""
    now = reference.advance(
        vector_at(work, _LEAD),
        vector_at(work, _LEAD_VELOCITY),
        vector_at(work, _ACCELERATION),
        vector_at(work, _ACTION),
        substep * PHYSICS_DT,
    )
    for axis in range(3):
        work[_PATH + 3 * substep + axis] = position[axis]
    distance = norm(add(position, now[2], -1.0))
    if substep > 0 and not distance <= work[_DISTANCE]:
        work[_DISTANCE] = math.inf if math.isnan(distance) else distance
    return now


@compiled
def _drive(work: np.ndarray, substep: int, *state: float) -> tuple[Vector, Vector]:
    x, y, z, qx, qy, qz, qw, vx, vy, vz, wx, wy, wz = state
    position, orientation, velocity = (x, y, z), (qx, qy, qz, qw), (vx, vy, vz)
    _, _, p, v, a = _record(work, substep, position)
    jerk = reference.jerk(a, vector_at(work, _ACTION))
    thrust, rate = controller.wanted_thrust(
        add(position, p, -1.0), add(velocity, v, -1.0), p, v, a, jerk
    )
    commands = controller.rotor_commands(thrust, rate, orientation, (wx, wy, wz))
    thrusts, wind = work[_THRUSTS:_DISTANCE], vector_at(work, _WIND)
    return airframe.wrench(thrusts, commands, wind, position, orientation, velocity)


@compiled
def _finish(work: np.ndarray, x: float, y: float, z: float) -> tuple[Vector, ...]:
    return _record(work, SUBSTEPS, (x, y, z))
