"""What the natively batched environments share: seeds, partial resets and rendering."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from drcbf_gym.envs.single import NEEDS_RESET
from drcbf_gym.trusted.arrays import Array, Flags, Floats
from drcbf_gym.trusted.checks import whole


class BatchedEnv(VectorEnv):
    """For the same seeds it gives what a `SyncVectorEnv` of single envs gives, bit for bit.

    A member that `_ended` marks restarts on the next step, which ignores its action.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012
        "render_modes": ["rgb_array"],
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int,
        render_mode: str | None,
        action_space: gym.Space[Any],
        observation_space: gym.Space[Any],
    ) -> None:
        if render_mode not in (None, "rgb_array"):
            raise ValueError(
                f'A batch renders as "rgb_array", not {render_mode!r}. '
                "For a window, wrap it in gymnasium.wrappers.vector.HumanRendering."
            )
        self.num_envs, self.render_mode = whole(num_envs, "num_envs", 1), render_mode
        self.single_action_space, self.single_observation_space = action_space, observation_space
        self.action_space = batch_space(action_space, self.num_envs)
        self.observation_space = batch_space(observation_space, self.num_envs)
        self.highlight: bool | Flags = False  # for all members or for each; only drawn
        self._ended = np.zeros(self.num_envs, np.bool_)
        self._generators: dict[int, np.random.Generator] = {}  # of the members that have been reset

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Floats, dict[str, Any]]:
        """Restart every member, or those in the option "reset_mask". Member i takes `seed` + i."""
        options = dict(options or {})
        mask = self._checked_mask(options.pop("reset_mask", None))
        given = self._checked_options(options, mask)
        self._seed(seed, np.flatnonzero(mask).tolist())
        self._ended[mask] = False
        return self._restart(mask, given)

    def render(self) -> Any:
        """A frame for each member."""
        if self.render_mode is None:
            gym.logger.warn('Nothing to render: pass render_mode="rgb_array".')
            return None
        self._require_reset()
        marks = np.broadcast_to(self.highlight, self.num_envs)
        return tuple(self._frame(i, mark) for i, mark in enumerate(marks))

    def _checked_options(self, options: dict[str, Any], mask: Flags) -> Any:
        """What `_restart` is to be given. It changes nothing, so that a refusal loses nothing."""
        raise NotImplementedError

    def _restart(self, mask: Flags, given: Any) -> tuple[Floats, dict[str, Any]]:
        raise NotImplementedError

    def _frame(self, member: int, highlight: bool) -> NDArray[np.uint8]:
        raise NotImplementedError

    def _generators_of(self, members: Iterable[int]) -> dict[int, np.random.Generator]:
        return {int(i): self._generators[i] for i in members}

    def _require_reset(self) -> None:
        if len(self._generators) < self.num_envs:
            raise gym.error.ResetNeeded(NEEDS_RESET)

    def _checked_mask(self, mask: Any) -> Flags:
        mask = np.ones(self.num_envs, np.bool_) if mask is None else np.array(mask)
        if mask.dtype != np.bool_ or mask.shape != (self.num_envs,) or not mask.any():
            raise ValueError(
                f"reset_mask must be a boolean array of shape ({self.num_envs},) with at least "
                f"one True, but got {mask!r:.80}."
            )
        return mask

    def _seed(self, seed: Any, members: list[int]) -> None:
        if seed is None or isinstance(seed, Integral):
            seed = [None if seed is None else int(seed) + i for i in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise ValueError(f"Give one seed, or a list of {self.num_envs}, not of {len(seed)}.")
        due = [i for i in members if seed[i] is not None or i not in self._generators]
        fresh = {i: seeding.np_random(seed[i]) for i in due}
        self._generators.update({i: generator for i, (generator, _) in fresh.items()})
        if 0 in fresh:  # for wrappers; a generator apart, so that their draws leave member 0 alone
            self._np_random, self._np_random_seed = seeding.np_random(fresh[0][1])


def batch_info(present: Flags, margins: Array, **more: np.ndarray) -> dict[str, Any]:
    """Gymnasium's layout, in which `_name` marks the members that have a value for `name`."""
    info = {"cost": (margins < 0).astype(np.float64), "margin": margins, **more}
    for name in list(info):
        info["_" + name] = present.copy()
    return info
