"""A video's frames: the environment's own picture, and a panel that shows what the filter does."""

import math
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

PLAIN, CORRECTED, VIOLATED = (235, 238, 242), (255, 176, 46), (255, 92, 92)

_BACKGROUND, _AXIS = (28, 36, 48), (120, 130, 145)
_LEAST_WIDTH = 320


def rendered(env: gym.Env[Any, Any]) -> np.ndarray:
    try:
        with _offscreen():
            frame = env.render()
    except NotImplementedError:
        frame = None
    except Exception as error:  # each OpenGL library fails in a way of its own
        callers = [each.f_code.co_name for each, _ in traceback.walk_tb(error.__traceback__)]
        if "_get_viewer" not in callers:  # where Gymnasium starts MuJoCo's renderer
            raise
        raise ValueError(
            f"MuJoCo could not start OpenGL ({type(error).__name__}: {error}). With no display it "
            "needs EGL or OSMesa. On Debian or Ubuntu, install libegl1 and set MUJOCO_GL=egl, or "
            "install libosmesa6 and set MUJOCO_GL=osmesa."
        ) from error
    if not (isinstance(frame, np.ndarray) and frame.ndim == 3 and frame.shape[2] == 3):
        raise ValueError('The environment draws no frames. It needs render_mode="rgb_array".')
    return np.ascontiguousarray(frame, np.uint8)


@contextmanager
def _offscreen() -> Iterator[None]:
    """Left to choose, MuJoCo takes a window's OpenGL even where there is no display."""
    is_chosen = os.environ.keys() & {"MUJOCO_GL", "DISPLAY", "WAYLAND_DISPLAY"}
    if is_chosen or sys.platform != "linux":
        yield
        return
    os.environ["MUJOCO_GL"] = "egl"
    try:
        yield
    finally:
        del os.environ["MUJOCO_GL"]


class Moment(NamedTuple):
    """What a panel shows of one step."""

    margin: float
    is_corrected: bool
    is_violated: bool


class Panel:
    """Goes under the picture of an environment that does not draw the filter's work itself.

    It has the margin as a number and as a curve, and a mark for each step that was corrected.

    Args:
        steps: The most that will be shown.
    """

    def __init__(self, steps: int) -> None:
        self._steps, self._moments, self._drawn = steps, list[Moment](), 0

    def add(self, moment: Moment) -> None:
        self._moments.append(moment)

    def under(self, frame: np.ndarray) -> np.ndarray:
        from PIL import Image, ImageDraw, ImageFont

        width = max(frame.shape[1], _LEAST_WIDTH)
        size = width // 30  # of the text, and the unit of the layout
        image = Image.new("RGB", (width, len(frame) + 7 * size), _BACKGROUND)
        image.paste(Image.fromarray(frame), ((width - frame.shape[1]) // 2, 0))
        draw, top = ImageDraw.Draw(image), len(frame) + size // 2
        font = ImageFont.load_default(size)
        # A fast video skips steps, and must not skip what happened in them.
        recent, self._drawn = self._moments[self._drawn :], len(self._moments)
        if recent:
            margin = recent[-1].margin
            text = "no margin is known" if math.isnan(margin) else f"margin {margin:.3g}"
            colour = PLAIN
            if any(each.is_violated for each in recent):
                text, colour = f"VIOLATION  {text}", VIOLATED
            draw.text((size, top), text, colour, font)
            if any(each.is_corrected for each in recent):
                draw.text((width - size, top), "filter corrects", CORRECTED, font, anchor="ra")
            self._draw_history(draw, size, width - size, top + 2 * size, top + 5 * size)
        return np.asarray(image)

    def _draw_history(self, draw: Any, left: int, right: int, top: int, bottom: int) -> None:
        margins, is_corrected, is_violated = map(np.array, zip(*self._moments, strict=True))
        # Most episodes end before `steps`, so the axis grows with the episode.
        shown = min(self._steps, max(len(margins), 200))
        x = left + (right - left) * (np.arange(len(margins)) + 1) / shown
        marks = bottom + left // 3, bottom + left
        for chosen, colour in ((is_corrected, CORRECTED), (is_violated, VIOLATED)):
            for end in np.unique(x[chosen].round()):
                draw.rectangle((end - (right - left) // shown, marks[0], end, marks[1]), colour)
        if (is_known := np.isfinite(margins)).any():
            low, high = margins[is_known].min(initial=0), margins[is_known].max(initial=0)
            scale = (bottom - top) / (high - low or 1)
            zero = bottom + low * scale
            draw.line((left, zero, right, zero), _AXIS)
            draw.text((left - 3, zero), "0", _AXIS, anchor="rm")
            points = np.column_stack([x, zero - margins * scale])[is_known]
            draw.line(points.ravel().tolist(), PLAIN, width=2)
