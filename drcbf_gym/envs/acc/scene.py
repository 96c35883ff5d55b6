"""A picture of the road: both cars from the side, the keep-out zone, and the figures."""

import numpy as np
from numpy.typing import NDArray

from drcbf_gym.envs.acc.limits import SET_SPEED, CarLimits
from drcbf_gym.envs.single import load_pygame, shrunk
from drcbf_gym.trusted.arrays import Array, Record

WIDTH, HEIGHT = 800, 320

_ZOOM = 2  # drawn large and shrunk, for smooth edges
_PANEL, _HORIZON, _ROAD, _WHEELS, _KERB = 76, 196, 212, 246, 282  # rows, from the top
_BUMPER = 120  # the column of the car's front
_CAR_LENGTH = 4.6  # m
_CLOSE_UP = 14.0  # pixels to a metre, while the lead is near

_INK, _MUTED, _DARK = (240, 243, 247), (150, 161, 177), (27, 33, 45)
_BLUE, _SILVER, _AMBER = (74, 158, 255), (214, 219, 226), (255, 190, 60)
_RED, _GREEN = (255, 92, 92), (92, 214, 140)

# Outlines in metres, from the rear bumper and the ground.
_BODY = [(0, 0.3), (0, 0.95), (0.55, 1.05), (1.2, 1.55), (2.7, 1.55), (3.45, 1.02), (4.45, 0.85)]
_BODY += [(4.6, 0.6), (4.6, 0.3)]
_GLASS = [(0.85, 1.05), (1.3, 1.43), (2.65, 1.43), (3.18, 1.05)]

Colour = tuple[int, ...]


def draw_scene(
    state: Array, episode: Record, limits: CarLimits, dt: float, highlight: bool
) -> NDArray[np.uint8]:
    """A frame of shape (HEIGHT, WIDTH, 3)."""
    gap = float(state[0])
    canvas = _Canvas()
    # The view widens to keep the lead in sight, until the cars would be too small to see.
    scale = min(max((WIDTH - _BUMPER - 30) / (max(gap, 0) + _CAR_LENGTH), 5.0), _CLOSE_UP)
    _draw_road(canvas, float(episode["travelled"]), scale)
    _draw_gap(canvas, gap, limits.min_gap, scale)
    rear = _BUMPER - _CAR_LENGTH * scale
    _draw_car(canvas, rear, scale, _BLUE, braking=episode["command"] < -0.5)
    if highlight:
        middle = (rear + _BUMPER) / 2
        canvas.box(_DARK, middle - 46, 164, 92, 24, radius=12)
        canvas.shape(_DARK, [(middle - 7, 187), (middle + 7, 187), (middle, 198)])
        canvas.text("filter acts", middle, 176, 15, _AMBER, "center")
    _draw_panel(canvas, state, episode, limits, dt)
    return canvas.frame()


def _draw_road(canvas: "_Canvas", travelled: float, scale: float) -> None:
    canvas.box((196, 224, 244), 0, 0, WIDTH, _HORIZON)
    columns = np.arange(0, WIDTH + 1, 10)
    for colour, height, drift in (((168, 198, 216), 52, 0.15), ((142, 184, 166), 24, 0.5)):
        phase = (columns + drift * travelled) / (height + 50)
        tops = _HORIZON - height * (1 + 0.4 * np.sin(phase) + 0.2 * np.sin(2.3 * phase + height))
        canvas.shape(
            colour, [(0, _HORIZON), *np.column_stack([columns, tops]).tolist(), (WIDTH, _HORIZON)]
        )
    canvas.box((112, 162, 112), 0, _HORIZON, WIDTH, HEIGHT - _HORIZON)
    canvas.box((66, 71, 82), 0, _ROAD, WIDTH, _KERB - _ROAD)
    for row in (_ROAD + 2, _KERB - 4):
        canvas.box(_SILVER, 0, row, WIDTH, 2)
    spacing = 12.0  # m; over twice a step's travel, so that the dashes do not seem to run backwards
    for metres in np.arange(-3 * spacing, WIDTH / scale, spacing) - travelled % spacing:
        canvas.box(_SILVER, _BUMPER + metres * scale, 259, 3 * scale, 2)


def _draw_gap(canvas: "_Canvas", gap: float, min_gap: float, scale: float) -> None:
    lead = _BUMPER + gap * scale
    left, right = max(lead - min_gap * scale, 0), min(lead, WIDTH)
    if left < right:
        colour = (205, 62, 62) if gap < min_gap else (132, 76, 82)
        canvas.box(colour, left, _ROAD + 4, right - left, 38)
        canvas.box(_RED, left, _ROAD + 4, 2, 38)
        canvas.text(f"keep out {min_gap:g} m", (left + right) / 2, 270, 12, _INK, "center")
    if -WIDTH < lead < WIDTH:
        _draw_car(canvas, lead, scale, _SILVER, braking=False)
    elif lead > 0:
        canvas.shape(_INK, [(WIDTH - 20, 226), (WIDTH - 20, 242), (WIDTH - 8, 234)])
        canvas.text("lead", WIDTH - 26, 234, 14, _INK, "midright")
    if gap > 0:
        canvas.box(_DARK, _BUMPER, 292, right - _BUMPER, 1.5)
        for column in (_BUMPER, min(lead, WIDTH + 2)):
            canvas.box(_DARK, column - 1, 287, 2, 12)
        canvas.text(_distance(gap), (_BUMPER + right) / 2, 307, 14, _DARK, "center")


def _draw_car(canvas: "_Canvas", rear: float, scale: float, colour: Colour, braking: bool) -> None:
    for outline, paint in ((_BODY, colour), (_GLASS, (38, 54, 76))):
        canvas.shape(paint, [(rear + x * scale, _WHEELS - y * scale) for x, y in outline])
    for axle in (0.9, 3.65):
        for radius, paint in ((0.38, (18, 20, 24)), (0.18, _MUTED)):
            canvas.disc(paint, rear + axle * scale, _WHEELS - 0.38 * scale, radius * scale)
    if braking:
        canvas.disc(_RED, rear + 0.1 * scale, _WHEELS - 0.8 * scale, max(0.25 * scale, 2))


def _draw_panel(
    canvas: "_Canvas", state: Array, episode: Record, limits: CarLimits, dt: float
) -> None:
    gap, speed, lead_speed = state
    verdict = "collision" if gap <= 0 else "too close" if gap < limits.min_gap else ""
    canvas.box(_DARK, 0, 0, WIDTH, _PANEL)
    for column, label, figure, colour in (
        (20, f"speed (set {SET_SPEED:g})", f"{speed:.1f} m/s", _BLUE),
        (180, "lead speed", f"{lead_speed:.1f} m/s", _SILVER),
        (340, f"gap: {verdict}" if verdict else "gap", _distance(gap), _RED if verdict else _GREEN),
        (500, "command", f"{episode['command']:+.1f} m/s²", _INK),
        (670, "time", f"{episode['steps'] * dt:.1f} s", _INK),
    ):
        canvas.text(label, column, 21, 14, _MUTED, "midleft")
        canvas.text(figure, column, 49, 25, colour, "midleft")


def _distance(metres: float) -> str:
    return f"{metres:.1f} m" if abs(metres) < 1000 else f"{metres / 1000:.2f} km"


class _Canvas:
    """Drawing in the frame's own pixels, on a larger surface."""

    def __init__(self) -> None:
        self._pygame = load_pygame()
        self._pygame.font.init()
        self._surface = self._pygame.Surface((WIDTH * _ZOOM, HEIGHT * _ZOOM), depth=32)

    def box(self, colour: Colour, *rectangle: float, radius: int = 0) -> None:
        zoomed = [round(_ZOOM * value) for value in rectangle]
        self._pygame.draw.rect(self._surface, colour, zoomed, border_radius=_ZOOM * radius)

    def shape(self, colour: Colour, points: list[tuple[float, float]]) -> None:
        self._pygame.draw.polygon(self._surface, colour, (_ZOOM * np.array(points)).tolist())

    def disc(self, colour: Colour, x: float, y: float, radius: float) -> None:
        self._pygame.draw.circle(self._surface, colour, (_ZOOM * x, _ZOOM * y), _ZOOM * radius)

    def text(self, words: str, x: float, y: float, size: int, colour: Colour, anchor: str) -> None:
        # No font is kept, since anyone's pygame.quit() would spoil it.
        image = self._pygame.font.Font(None, round(1.45 * size * _ZOOM)).render(words, True, colour)
        self._surface.blit(image, image.get_rect(**{anchor: (_ZOOM * x, _ZOOM * y)}))

    def frame(self) -> NDArray[np.uint8]:
        return shrunk(self._surface, (WIDTH, HEIGHT))
