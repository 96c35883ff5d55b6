"""What the single environments share: their render modes and their window."""

import os
import time
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from drcbf_gym.trusted.arrays import Floats


def load_pygame() -> Any:
    """Import pygame, without its greeting."""
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    import pygame

    return pygame


def shrunk(surface: Any, size: tuple[int, int]) -> NDArray[np.uint8]:
    """A pygame surface, smoothly scaled to (width, height), as a frame."""
    pygame = load_pygame()
    pixels = pygame.image.tobytes(pygame.transform.smoothscale(surface, size), "RGB")
    return np.frombuffer(pixels, np.uint8).reshape(size[1], size[0], 3).copy()


class Viewer:
    """Shows frames at no more than `fps` a second.

    The window opens with the first frame. Once the user has closed it, frames are dropped until
    `close` is called. A copy or a pickle has no window until it shows a frame.

    A process's viewers share pygame's one display, as Gymnasium's own environments do. A separate
    `pygame.Window` would dangle as soon as one of those quit pygame.
    """

    def __init__(self, title: str, fps: float) -> None:
        self._title, self._fps = title, fps
        self._opened = self._dismissed = False
        self._due = 0.0

    def __reduce__(self) -> tuple[type, tuple[str, float]]:
        return type(self), (self._title, self._fps)

    def show(self, frame: NDArray[np.uint8]) -> None:
        """Show a frame of shape (height, width, 3)."""
        if self._dismissed:
            return
        pygame = load_pygame()
        size = (frame.shape[1], frame.shape[0])
        window = pygame.display.get_surface()
        if not self._opened or window is None or window.get_size() != size:
            window = self._open(pygame, size)
        if any(event.type == pygame.QUIT for event in pygame.event.get()):
            self.close()
            self._dismissed = True
            return
        window.blit(pygame.image.frombytes(frame.tobytes(), size, "RGB"), (0, 0))
        time.sleep(max(self._due - time.monotonic(), 0.0))
        self._due = time.monotonic() + 1 / self._fps
        pygame.display.flip()

    def close(self) -> None:
        if self._opened:
            load_pygame().display.quit()
        self._opened = self._dismissed = False

    def _open(self, pygame: Any, size: tuple[int, int]) -> Any:
        # SDL would otherwise turn SIGTERM into an event, and the process would outlive `kill`.
        os.environ.setdefault("SDL_NO_SIGNAL_HANDLERS", "1")
        try:
            pygame.display.init()
            pygame.display.set_caption(self._title)
            window = pygame.display.set_mode(size)
        except pygame.error as error:
            raise RuntimeError(
                f'Cannot open a window: {error}. Without a display, use render_mode="rgb_array".'
            ) from error
        self._opened = True
        return window


NEEDS_RESET = "The environment has no state yet: call reset() first."


class SingleEnv(gym.Env[Floats, Floats]):
    """A subclass draws `_frame`, and sets `_started` once it has been reset."""

    metadata: dict[str, Any] = {"render_modes": ["rgb_array", "human"]}  # noqa: RUF012

    def __init__(self, render_mode: str | None, title: str, dt: float) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise ValueError(f'Unknown render_mode {render_mode!r}. Pass "rgb_array" or "human".')
        self.render_mode = render_mode
        self.highlight = False  # draws a mark that the filter acts; nothing else reads it
        self._started = False
        self._viewer = Viewer(title, 1 / dt)

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn('Nothing to render: pass render_mode="rgb_array" or "human".')
            return None
        if not self._started:
            raise gym.error.ResetNeeded(NEEDS_RESET)
        if self.render_mode == "rgb_array":
            return self._frame()
        self._viewer.show(self._frame())
        return None

    def close(self) -> None:
        self._viewer.close()

    def _frame(self) -> NDArray[np.uint8]:
        raise NotImplementedError
