"""A drone environment's arguments, checked, and the episodes that they give."""

import math
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.envs.link import ARGUMENTS, Link
from drcbf_gym.envs.uav.flight import CONTROL_DT
from drcbf_gym.envs.uav.scene import (
    BAND,
    CROSS,
    GIVEN_MOTION,
    GIVEN_WIND,
    GUST_COUNT,
    MOST_OBSTACLES,
    MOST_ROTOR_WIND,
    MOTIONS,
    POINT_DISTURBANCE,
    ROTOR_WIND,
    SETTINGS,
    Scene,
)
from drcbf_gym.envs.uav.vectors import as_vector
from drcbf_gym.envs.uav.wind import WINDS, WindFunction
from drcbf_gym.trusted.arrays import Array, Record
from drcbf_gym.trusted.checks import not_negative, positive, real_array

# (time in s, the drone's position, a row for each obstacle's centre) -> their velocities in m/s
MotionFunction = Callable[[float, np.ndarray, np.ndarray], ArrayLike]

NAN_ACTION = (
    "The action{} holds a NaN, so nothing was stepped. Pass numbers within ±1; "
    "a policy that gives NaN has usually diverged."
)

_SHARED: dict[str, Any] = {
    "disturbance": "gusts",
    "disturbance_scale": 1.0,
    "obstacle_motion": "cross",
    "obstacles": 1,
    "obstacle_radius": 0.5,
    "obstacle_speed": 0.5,
    "episode_seconds": 20.0,
}
POINT = _SHARED | {"obstacle_radius": 1.0} | ARGUMENTS
OPEN_AIR = _SHARED | {"ceiling": 6.0}
ARENA = OPEN_AIR | {
    "obstacle_motion": "drift",
    "obstacles": 4,
    "arena_size": 16.0,
    "episode_seconds": 30.0,
}

ROTORS = ARENA | {"obstacle_motion": "still", "wind": ROTOR_WIND}
ROTORS |= {"obstacles": 3, "arena_size": 10.0, "ceiling": 4.0, "episode_seconds": 15.0}


class Scenario:
    """`defaults` is one of the four above, and names the arguments that are allowed."""

    def __init__(self, defaults: dict[str, Any], given: dict[str, Any]) -> None:
        if unknown := given.keys() - defaults.keys():
            raise TypeError(
                f"Unknown argument {min(unknown)!r}. This drone takes {', '.join(defaults)}."
            )
        arguments, has_rotors = defaults | given, "wind" in defaults
        motion = arguments["obstacle_motion"]
        if has_rotors and isinstance(motion, str) and motion == "still":
            arguments["obstacle_speed"] = given.get("obstacle_speed", 0.0)
        self.scene = scene = _scene(arguments, has_rotors)
        self.wind = _choice(arguments, "disturbance", WINDS, "(time, position, velocity)")
        self.motion = _choice(arguments, "obstacle_motion", MOTIONS, "(time, position, centres)")
        self.scale = not_negative(arguments["disturbance_scale"], "disturbance_scale")
        self.settings = settings = np.zeros(1, SETTINGS)
        settings["motion"] = GIVEN_MOTION if callable(self.motion) else MOTIONS.index(self.motion)
        settings["wind"] = GIVEN_WIND if callable(self.wind) else WINDS.index(self.wind)
        settings["episode_steps"] = max(round(scene.episode_seconds / CONTROL_DT), 1)
        settings["scale"], settings["obstacle_speed"] = self.scale, scene.obstacle_speed
        settings["contact"] = scene.obstacle_radius + scene.body_radius
        settings["keep_out"], settings["closing_speed"] = scene.keep_out, scene.closing_speed
        settings["roam"] = width(scene) / 2 - scene.obstacle_radius
        settings["fence"] = scene.arena_size / 2
        settings["wall"] = scene.arena_size / 2 - scene.body_radius
        settings["floor"] = -math.inf if scene.is_point else scene.body_radius
        settings["ceiling"] = scene.ceiling - scene.body_radius
        self.has_functions = callable(self.wind) or callable(self.motion)

    def link(self, arguments: dict[str, Any], count: int) -> Link | None:
        is_speed = [False] * 3 + [True] * 3 + [False] * 3 * self.scene.obstacles
        return Link.of(dict(arguments), is_speed, count, 3)

    def start(self, random: np.random.Generator, episode: Record, given: dict[str, Array]) -> Array:
        """Fill `episode`, and return the state. `given` comes from `placed`."""
        state = draw_start(self.scene, int(self.settings["motion"][0]), random, episode)
        if given:
            state[:3] = given.get("start", state[:3])
            episode["goal"] = given.get("goal", episode["goal"])
            if "obstacles" in given:
                episode["anchors"][: self.scene.obstacles] = given["obstacles"]
                state[6:] = given["obstacles"].ravel()
        return state

    def placed(self, options: dict[str, Any] | None) -> dict[str, Array]:
        """The reset options, checked."""
        shapes = {"start": (3,), "goal": (3,), "obstacles": (self.scene.obstacles, 3)}
        if unknown := (options or {}).keys() - shapes.keys():
            raise ValueError(
                f"Unknown reset option {unknown.pop()!r}. The options are {', '.join(shapes)}."
            )
        given = {
            name: real_array(value, f"The option {name!r}", shapes[name], finite=True)
            for name, value in (options or {}).items()
        }
        if "obstacles" in given:
            centres, fence = given["obstacles"], self.scene.arena_size / 2
            within = (centres >= (-fence, -fence, BAND[0])) & (centres <= (fence, fence, BAND[1]))
            if not within.all():
                raise ValueError(
                    f"An obstacle cannot start at {centres[~within.all(axis=1)][0]}. Put it within "
                    f"the walls, at an altitude of {BAND[0]:g} to {BAND[1]:g} m."
                )
        return given

    def ask_functions(self, episode: Record, body: Array, state: Array) -> None:
        """Write into `episode` what the user's functions choose. `body` is position, velocity."""
        time, count = int(episode["steps"]) * CONTROL_DT, self.scene.obstacles
        if callable(self.motion):
            given = self.motion(time, body[:3].copy(), state[6:].reshape(count, 3).copy())
            name = f"The obstacle_motion function's value at {time:.2f} s"
            episode["velocities"][:count] = real_array(given, name, (count, 3), finite=True)
        if callable(self.wind) and (most := self.scene.wind_on_each_axis):
            name = f"The disturbance function's value at {time:.2f} s"
            wind = as_vector(self.wind(time, body[:3].copy(), body[3:].copy()), name)
            if max(map(abs, wind)) > most:
                raise ValueError(
                    f"{name} is {wind}. Keep each axis within ±{most:g} m/s², and "
                    "use disturbance_scale to go beyond the declared bound."
                )
            episode["wind"] = wind


def _choice(
    arguments: dict[str, Any], name: str, names: tuple[str, ...], signature: str
) -> str | WindFunction | MotionFunction:
    value = arguments[name]
    if not callable(value) and not (isinstance(value, str) and value in names):
        raise ValueError(
            f"Unknown {name} {value!r}. Give one of {', '.join(map(repr, names))}, or a function "
            f"of {signature}."
        )
    return value


def _scene(arguments: dict[str, Any], has_rotors: bool) -> Scene:
    count = arguments["obstacles"]
    if (
        isinstance(count, bool)
        or not isinstance(count, Integral)
        or not 1 <= int(count) <= MOST_OBSTACLES
    ):
        raise ValueError(f"obstacles must be a count from 1 to {MOST_OBSTACLES}, not {count!r}.")
    sizes = {
        name: positive(arguments[name], name) if name in arguments else math.inf
        for name in ("obstacle_radius", "arena_size", "ceiling", "episode_seconds")
    }
    speed = not_negative(arguments["obstacle_speed"], "obstacle_speed")
    wind = not_negative(arguments.get("wind", ROTOR_WIND), "wind")
    if wind > MOST_ROTOR_WIND:
        raise ValueError(
            f"A backup plan is proved for a wind of up to {MOST_ROTOR_WIND:g} m/s², not {wind:g}. "
            "Lower wind, or use disturbance_scale to go beyond what the filter is told."
        )
    scene = Scene(
        "ceiling" not in arguments,
        int(count),
        obstacle_speed=speed,
        has_rotors=has_rotors,
        rotor_wind=wind,
        **sizes,
    )

    if has_rotors and (
        scene.ceiling < scene.lowest_ceiling or width(scene) < smallest_width(scene)
    ):
        raise ValueError(
            f"This scene is too small. It needs a ceiling of {_rounded_up(scene.lowest_ceiling)} "
            "m, and with these obstacles and this wind an arena_size of "
            f"{_rounded_up(smallest_width(scene))} m."
        )
    these = f"obstacles of radius {scene.obstacle_radius:g} m at {speed:g} m/s"
    if scene.ceiling < scene.lowest_ceiling:
        raise ValueError(
            f"This scene cannot be made safe: to climb clear of {these}, the drone needs a "
            f"ceiling of {_rounded_up(scene.lowest_ceiling)} m, not {scene.ceiling:g} m. The "
            "obstacles are too fast or too large: lower obstacle_speed or obstacle_radius, or "
            "raise ceiling."
        )
    if width(scene) < (needed := smallest_width(scene)):
        has_walls = "arena_size" in arguments
        cause = "The arena is too small" if has_walls else "The obstacles are too fast or too large"
        raise ValueError(
            f"This scene cannot be made safe: a start and a goal that are clear of {these} need "
            f"{_rounded_up(needed)} m, and there are {width(scene):g} m. {cause}: "
            f"{'raise arena_size, or ' * has_walls}lower obstacle_speed or obstacle_radius."
        )
    return scene


def _rounded_up(length: float) -> str:
    return f"{math.ceil(10 * length) / 10:g}"


FIELD = 16.0  # m: the width in which an episode starts, where there are no walls

_FROM_WALLS = 1.5  # m, of the start and the goal
_ALTITUDES = (1.5, 1.8)  # m, of the start and the goal
_BESIDE = 0.4  # m: the first obstacle is at most this far to the side of the straight path
_BELOW = 0.2  # m: and at most this far below the top of the band


def width(scene: Scene) -> float:
    return FIELD if math.isinf(scene.arena_size) else scene.arena_size


def smallest_width(scene: Scene) -> float:
    """The width that has room for an obstacle between start and goal."""
    return 2 * (scene.room + _FROM_WALLS)


def draw_start(scene: Scene, motion: int, random: np.random.Generator, episode: Record) -> Array:
    """Fill `episode`, and return the state."""
    count, half = scene.obstacles, width(scene) / 2
    farthest = half - _FROM_WALLS
    angle, *shares = random.random(8).tolist()
    along = np.array([math.cos(math.tau * angle), math.sin(math.tau * angle), 0.0])
    across = np.array([-along[1], along[0], 0.0])
    nearest = max(0.75 * farthest, scene.room)
    back, ahead = (nearest + share * (farthest - nearest) for share in shares[:2])
    start, goal = -back * along, ahead * along
    start[2], goal[2] = (_ALTITUDES[0] + s * (_ALTITUDES[1] - _ALTITUDES[0]) for s in shares[2:4])

    # Each obstacle lies between two lines across the path, so it is clear of both ends.
    first, last = scene.room - back, ahead - scene.room
    forward = random.uniform(first, last, count)
    sideways = random.uniform(-0.6, 0.6, count) * farthest
    altitudes = random.uniform(*BAND, count)
    forward[0] = first + (0.25 + 0.5 * shares[4]) * (last - first)
    sideways[0] = (2 * shares[5] - 1) * _BESIDE
    altitudes[0] = BAND[1] - shares[6] * _BELOW
    centres = np.clip(forward[:, None] * along + sideways[:, None] * across, -farthest, farthest)
    centres[:, 2] = altitudes

    headings = random.normal(size=(count, 3)) * (1, 1, 0.3)
    if motion == CROSS:
        headings = np.copysign(1, headings[:, :1]) * across
    episode["steps"], episode["goal"] = 0, goal
    episode["anchors"][:count], episode["headings"][:count] = centres, headings
    episode["velocities"], episode["wind"] = 0.0, 0.0
    episode["gust_steps"] = random.integers(10, 75)
    episode["gusts"] = random.uniform(-POINT_DISTURBANCE, POINT_DISTURBANCE, (GUST_COUNT, 3))
    return np.concatenate([start, np.zeros(3), centres.ravel()])
