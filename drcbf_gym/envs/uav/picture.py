"""A frame: the scene in perspective, from a camera that follows the drone."""

import math
from functools import cache, partial
from itertools import product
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
from drcbf_gym.trusted.arrays import Array, Record

SIZE = (640, 480)
TRAIL_STEPS = 500

OBSTACLE, GOAL, TRAIL, MARK = (200, 62, 52), (36, 158, 88), (40, 104, 200), (255, 160, 0)
PLAN, CRASH = (128, 64, 190), (225, 0, 90)
_SKY, _GROUND, _GRID, _SHADOW = (244, 247, 251), (226, 231, 236), (204, 211, 219), (176, 184, 194)
_FRAME, _INK = (140, 150, 164), (30, 34, 42)

_FINE = 2  # drawn this much larger and then shrunk, for smooth edges
_TILT, _ASIDE = math.radians(27), math.radians(50)  # of the camera, below level and off the route
_FOCUS = 1.0  # the focal length, in widths of the frame
_NEAREST = 0.3  # m in front of the camera


class _Canvas:
    def __init__(self, drone: Array, goal: Array, distance: float) -> None:
        self.pygame = load_pygame()
        self.surface = self.pygame.Surface((_FINE * SIZE[0], _FINE * SIZE[1]))
        route = math.atan2(goal[1], goal[0])  # each route passes through the middle
        cosine, sine = math.cos(route + _ASIDE), math.sin(route + _ASIDE)
        ahead = np.array([math.cos(_TILT) * cosine, math.cos(_TILT) * sine, -math.sin(_TILT)])
        right = np.array([sine, -cosine, 0])
        self.axes = np.array([right, np.cross(ahead, right), ahead]).T
        lead = 0.2 * distance * np.array([math.cos(route), math.sin(route), -0.4])
        self._eye = drone + lead - distance * ahead

    def seen(self, points: ArrayLike) -> Array:
        """To the right, down, and away from the camera."""
        return (np.asarray(points) - self._eye) @ self.axes

    def line(self, colour: Any, points: ArrayLike, thickness: int = 1, loop: bool = False) -> None:
        seen = self.seen(points)
        seen = np.vstack([seen, seen[:1]]) if loop else seen
        is_whole = (seen[:, 2] >= _NEAREST).all()
        for part in [seen] if is_whole else (_in_front(seen[k : k + 2]) for k in range(len(seen))):
            if len(part) > 1:
                self.pygame.draw.lines(self.surface, colour, False, _at(part), _FINE * thickness)

    def polygon(self, colour: Any, points: ArrayLike) -> None:
        if len(seen := _in_front(self.seen(points))) > 2:
            self.pygame.draw.polygon(self.surface, colour, _at(seen))

    def ball(self, colour: Any, centre: ArrayLike, radius: float, thickness: int = 0) -> None:
        if (seen := self.seen(centre))[2] > _NEAREST + radius:
            size = _FINE * SIZE[0] * _FOCUS * radius / math.sqrt(seen[2] ** 2 - radius**2)
            self.pygame.draw.circle(self.surface, colour, _at(seen), size, _FINE * thickness)

    def shadow(self, centre: Array, radius: float) -> None:
        foot = centre * (1, 1, 0)
        self.polygon(_SHADOW, foot + radius * _circle())
        self.line(_FRAME, [foot, centre])

    def text(self, words: str, colour: Any, size: int = 22, **place: Any) -> None:
        self.pygame.font.init()
        label = self.pygame.font.Font(None, size * _FINE).render(words, True, colour, _SKY)
        self.surface.blit(label, label.get_rect(**place))


def _at(seen: Array) -> Any:
    pixels = np.array(SIZE) / 2 + SIZE[0] * _FOCUS * seen[..., :2] / seen[..., 2:]
    return (_FINE * pixels).tolist()


def _in_front(corners: Array) -> Array:
    """The part of a polygon that the camera can see."""
    kept = []
    for one, other in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        kept += [one] if one[2] >= _NEAREST else []
        if (one[2] >= _NEAREST) != (other[2] >= _NEAREST):
            kept.append(one + (other - one) * (_NEAREST - one[2]) / (other[2] - one[2]))
    return np.reshape(kept, (-1, 3))


def draw(
    scene: Scene,
    state: Array,
    episode: Record,
    trail: Array,
    orientation: Quaternion,
    highlight: bool,
    has_crashed: bool,
    tube: Array | None,
) -> NDArray[np.uint8]:
    """The last row of `trail` is the drone's position."""
    drone, goal, centres = trail[-1], episode["goal"], state[6:].reshape(-1, 3)
    canvas = _Canvas(drone, goal, 5.0 if scene.has_rotors else 8.0)
    _room(canvas, scene)
    for centre, radius in [
        (goal, 0.3),
        (drone, 0.2),
        *((c, scene.obstacle_radius) for c in centres),
    ]:
        canvas.shadow(centre, radius)
    if len(trail) > 1:
        canvas.line(_SHADOW, trail * (1, 1, 0))
        canvas.line(TRAIL, trail, 2)

    things = [(c, partial(_obstacle, canvas, scene, c, drone[2])) for c in centres]
    things.append((goal, partial(_target, canvas, goal)))
    things.append((drone, partial(_drone, canvas, scene, drone, orientation, tube)))
    for _, paint in sorted(things, key=lambda thing: -canvas.seen(thing[0])[2]):
        paint()

    corner = _FINE * (SIZE[0] - 10), _FINE * 8
    if has_crashed:
        for way in ((1, 1, 0), (1, -1, 0)):
            canvas.line(CRASH, drone + np.outer([-0.4, 0.4], canvas.axes @ way), 5)
        canvas.text("CRASH", CRASH, 40, topright=corner)
    elif highlight:
        canvas.ball(MARK, drone, 0.45, 3)
        canvas.text("filter acting", MARK, topright=corner)
    if tube is not None:
        canvas.text("backup plan and tube", PLAN, bottomleft=(_FINE * 10, _FINE * (SIZE[1] - 8)))
    status = (
        f"{episode['steps'] * CONTROL_DT:.1f} s     altitude {drone[2]:.1f} m     "
        f"goal {math.dist(goal, drone):.1f} m"
    )
    canvas.text(status, _INK, topleft=(_FINE * 10, _FINE * 8))
    return shrunk(canvas.surface, SIZE)


@cache
def _circle() -> Array:
    angles = np.linspace(0, math.tau, 32, endpoint=False)
    return np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])


def _room(canvas: _Canvas, scene: Scene) -> None:
    half = width(scene) / 2
    corners = half * np.array([(-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)])
    canvas.surface.fill(_SKY)
    canvas.polygon(_GROUND, corners)
    for offset in np.linspace(-half, half, min(round(2 * half), 40) + 1):
        canvas.line(_GRID, [(offset, -half, 0), (offset, half, 0)])
        canvas.line(_GRID, [(-half, offset, 0), (half, offset, 0)])
    if math.isfinite(scene.arena_size):
        canvas.line(_FRAME, corners, 2, loop=True)
        for corner in corners:
            canvas.line(_FRAME, [corner, corner + np.array([0, 0, scene.ceiling])], 2)


def _obstacle(canvas: _Canvas, scene: Scene, centre: Array, altitude: float) -> None:
    """With a ring on the floor that is as wide as its keep-out zone at the drone's altitude."""
    if (square := scene.keep_out**2 - (altitude - centre[2]) ** 2) > 0 and not scene.is_point:
        canvas.line(OBSTACLE, centre * (1, 1, 0) + math.sqrt(square) * _circle(), loop=True)
    radius, light = scene.obstacle_radius, canvas.axes @ (-0.35, -0.45, 0)
    for share in np.linspace(0, 0.8, 8):
        lit = [round(each + 0.5 * share * (255 - each)) for each in OBSTACLE]
        canvas.ball(lit, centre + share * radius * light, radius * (1 - share))


def _target(canvas: _Canvas, goal: Array) -> None:
    canvas.ball(GOAL, goal, GOAL_RADIUS, 2)
    canvas.ball(GOAL, goal, GOAL_RADIUS / 4)


def _drone(
    canvas: _Canvas, scene: Scene, drone: Array, orientation: Quaternion, tube: Array | None
) -> None:
    if tube is not None:
        _tube(canvas, tube[..., :3])
    if scene.is_point:
        canvas.ball(_INK, drone, 0.1)
        return
    units = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
    axes = np.array([to_world(orientation, unit) for unit in units])
    for forward, left in ((1, 1), (-1, 1), (-1, -1), (1, -1)):
        hub = np.array([forward * LEVER, left * LEVER, 0])
        canvas.line(_INK, [drone, drone + hub @ axes], 2)
        canvas.polygon(_FRAME if forward < 0 else _INK, drone + (hub + 0.075 * _circle()) @ axes)
    canvas.ball(_INK, drone, 0.05)


def _tube(canvas: _Canvas, boxes: Array) -> None:
    """The plan's path, and the boxes that hold the drone's centre at some steps and at rest."""
    if len(boxes) > 1:
        canvas.line(PLAN, boxes.mean(axis=1), 2)
    for box in boxes[::-10]:
        for sides, axis in product(product((0, 1), repeat=3), range(3)):
            if not sides[axis]:
                edge = np.tile(box[sides, range(3)], (2, 1))
                edge[1, axis] = box[1, axis]
                canvas.line(PLAN, edge)
