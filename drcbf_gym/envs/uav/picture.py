"""A frame: the scene from above and to one side, with shadows to tell the altitude."""

import math
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from drcbf_gym.envs.single import load_pygame, shrunk
from drcbf_gym.envs.uav.airframe import LEVER
from drcbf_gym.envs.uav.flight import CONTROL_DT
from drcbf_gym.envs.uav.scenario import width
from drcbf_gym.envs.uav.scene import Scene
from drcbf_gym.envs.uav.task import GOAL_RADIUS
from drcbf_gym.envs.uav.vectors import Quaternion, to_world
from drcbf_gym.kernel.arrays import Array, Record

SIZE = (640, 480)
TRAIL_STEPS = 500

OBSTACLE, GOAL, TRAIL, MARK = (200, 62, 52), (36, 158, 88), (40, 104, 200), (255, 160, 0)
_SKY, _GROUND, _GRID, _SHADOW = (244, 247, 251), (226, 231, 236), (204, 211, 219), (176, 184, 194)
_FRAME, _INK = (140, 150, 164), (30, 34, 42)

_FINE = 2  # drawn this much larger and then shrunk, for smooth edges
_TILT = math.radians(38)  # of the camera, below the horizontal
_MODEL_SCALE = 2.0  # the quadrotor is drawn larger than life, or its tilt would not show


class _Canvas:
    """An orthographic view, in which a ball is a disc."""

    def __init__(self, scene: Scene, drone: Array) -> None:
        self.pygame = load_pygame()
        self.surface = self.pygame.Surface((_FINE * SIZE[0], _FINE * SIZE[1]))
        self.half = width(scene) / 2
        top = 5.0 if scene.is_point else scene.ceiling
        self._axes = np.array([[1, 0, 0], [0, -math.sin(_TILT), -math.cos(_TILT)]]).T
        tall = 2 * self.half * math.sin(_TILT) + top * math.cos(_TILT)
        self.zoom = 0.9 * _FINE * min(SIZE[0] / (2 * self.half), SIZE[1] / tall)
        self._origin = _FINE * np.array(SIZE) / 2 + (0, self.zoom * top * math.cos(_TILT) / 2 + 16)
        # Pan, where the drone would leave the picture.
        seen, edge = self._origin + self.zoom * drone @ self._axes, 30 * _FINE
        self._origin += np.clip(seen, edge, _FINE * np.array(SIZE) - edge) - seen

    def at(self, points: ArrayLike) -> Any:
        pixels = self._origin + self.zoom * np.asarray(points) @ self._axes
        return np.clip(pixels, -1e4, 1e4).tolist()

    def line(self, colour: Any, points: ArrayLike, thickness: int = 1, loop: bool = False) -> None:
        self.pygame.draw.lines(self.surface, colour, loop, self.at(points), _FINE * thickness)

    def ball(self, colour: Any, centre: ArrayLike, radius: float, thickness: int = 0) -> None:
        draw = self.pygame.draw.circle
        draw(self.surface, colour, self.at(centre), self.zoom * radius, _FINE * thickness)

    def haze(self, colour: Any, centre: Array, radius: float) -> None:
        size = self.zoom * radius
        layer = self.pygame.Surface((2 * size + 2, 2 * size + 2), self.pygame.SRCALPHA)
        self.pygame.draw.circle(layer, (*colour, 34), (size, size), size)
        self.pygame.draw.circle(layer, (*colour, 130), (size, size), size, _FINE)
        self.surface.blit(layer, np.subtract(self.at(centre), size).tolist())

    def shadow(self, centre: Array, radius: float) -> None:
        foot = centre * (1, 1, 0)
        self.pygame.draw.polygon(self.surface, _SHADOW, self.at(foot + radius * _circle()))
        self.line(_FRAME, [foot, centre])

    def text(self, words: str, colour: Any, **place: Any) -> None:
        self.pygame.font.init()
        label = self.pygame.font.Font(None, 22 * _FINE).render(words, True, colour)
        self.surface.blit(label, label.get_rect(**place))


def draw(
    scene: Scene,
    state: Array,
    episode: Record,
    trail: Array,
    orientation: Quaternion,
    highlight: bool,
) -> NDArray[np.uint8]:
    """The last row of `trail` is the drone's position."""
    drone, goal, centres = trail[-1], episode["goal"], state[6:].reshape(-1, 3)
    canvas = _Canvas(scene, drone)
    _room(canvas, scene)
    for centre, radius in [
        (goal, 0.3),
        (drone, 0.25),
        *((c, scene.obstacle_radius) for c in centres),
    ]:
        canvas.shadow(centre, radius)
    if not scene.is_point:  # the point's keep-out zone is the obstacle itself
        for centre in centres:
            canvas.haze(OBSTACLE, centre, scene.keep_out)
    if len(trail) > 1:
        canvas.line(_SHADOW, trail * (1, 1, 0))
        canvas.line(TRAIL, trail, 2)

    things = [(c, partial(_sphere, canvas, OBSTACLE, c, scene.obstacle_radius)) for c in centres]
    things.append((goal, partial(_target, canvas, goal)))
    things.append((drone, partial(_drone, canvas, scene, drone, orientation)))
    away = (0, math.cos(_TILT), -math.sin(_TILT))
    for _, paint in sorted(things, key=lambda thing: -thing[0] @ away):
        paint()

    if highlight:
        canvas.ball(MARK, drone, 0.75, 3)
        canvas.text("filter acting", MARK, topright=(_FINE * (SIZE[0] - 10), _FINE * 8))
    status = (
        f"{episode['steps'] * CONTROL_DT:.1f} s     altitude {drone[2]:.1f} m     "
        f"goal {math.dist(goal, drone):.1f} m"
    )
    canvas.text(status, _INK, topleft=(_FINE * 10, _FINE * 8))
    return shrunk(canvas.surface, SIZE)


@cache
def _circle() -> Array:
    angles = np.linspace(0, math.tau, 24, endpoint=False)
    return np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])


def _room(canvas: _Canvas, scene: Scene) -> None:
    half = canvas.half
    corners = half * np.array([(-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)])
    canvas.surface.fill(_SKY)
    canvas.pygame.draw.polygon(canvas.surface, _GROUND, canvas.at(corners))
    for offset in np.linspace(-half, half, 9):
        canvas.line(_GRID, [(offset, -half, 0), (offset, half, 0)])
        canvas.line(_GRID, [(-half, offset, 0), (half, offset, 0)])
    if math.isfinite(scene.arena_size):
        up = np.array([0, 0, scene.ceiling])
        canvas.line(_FRAME, corners, 2, loop=True)
        canvas.line(_FRAME, [corners[3], corners[3] + up, corners[2] + up, corners[2]], 2)


def _sphere(canvas: _Canvas, colour: Any, centre: Array, radius: float) -> None:
    for share in np.linspace(0, 0.8, 8):
        lit = [round(each + 0.5 * share * (255 - each)) for each in colour]
        canvas.ball(lit, centre + share * radius * np.array([-0.35, 0, 0.5]), radius * (1 - share))


def _target(canvas: _Canvas, goal: Array) -> None:
    canvas.haze(GOAL, goal, GOAL_RADIUS)
    canvas.ball(GOAL, goal, GOAL_RADIUS, 2)
    canvas.ball(GOAL, goal, GOAL_RADIUS / 3)


def _drone(canvas: _Canvas, scene: Scene, drone: Array, orientation: Quaternion) -> None:
    if scene.is_point:
        canvas.ball(_INK, drone, 0.14)
        return
    units = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
    axes = _MODEL_SCALE * np.array([to_world(orientation, unit) for unit in units])
    for forward, left in ((1, 1), (-1, 1), (-1, -1), (1, -1)):
        hub = np.array([forward * LEVER, left * LEVER, 0])
        canvas.line(_INK, [drone, drone + hub @ axes], 2)
        rotor = canvas.at(drone + (hub + 0.075 * _circle()) @ axes)
        canvas.pygame.draw.polygon(canvas.surface, _FRAME if forward < 0 else _INK, rotor)
    canvas.ball(_INK, drone, 0.1)
