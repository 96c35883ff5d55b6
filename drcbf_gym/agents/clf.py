"""The paper's controller: an ISS-CLF with a slack, and a filter's rows, in one QP."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.agents.clf_qp import LyapunovQP
from drcbf_gym.safety import FilterResult, SafetyFilter
from drcbf_gym.safety.checks import vectors
from drcbf_gym.safety.result import SOLVED
from drcbf_gym.safety.system import StateFunction
from drcbf_gym.wrappers import SafetyWarning
from drcbf_gym.wrappers.binding import action_map_for, plant_of


class CLFController:
    """Solves min uᵀHu + F·u + ρδ² subject to L_f V + L_g V u ≤ −σV + δ and the filter's rows.

    The input limits are rows too. `controller(x)` gives the input and the filter's verdict on it,
    and `predict` serves where a Stable-Baselines3 policy does.

    Args:
        safety: The filter whose system and rows to use.
        lyapunov: V, a function of the state that is zero at the goal and positive elsewhere.
        sigma: σ, how fast V should fall, in 1/s.
        rho: ρ, the price of the slack δ.
        quadratic_cost: H, a positive number or a positive definite matrix.
        linear_cost: F, a function of the state with one entry for each input. None is zero.
        env: For `predict`, the environment whose actions to return. Without it they are inputs.
        state: For `predict`, a function from one observation to x. Without it they are the same.
        solver: "osqp", or "auto" for the compiled active-set solver, which is much faster.
    """

    def __init__(
        self,
        safety: SafetyFilter,
        lyapunov: StateFunction,
        sigma: float = 10.0,
        rho: float = 2.0,
        quadratic_cost: ArrayLike = 1.0,
        linear_cost: StateFunction | None = None,
        *,
        env: Any = None,
        state: Callable[[Any], ArrayLike] | None = None,
        solver: str = "osqp",
    ) -> None:
        if not isinstance(safety, SafetyFilter):
            raise TypeError(f"safety must be a SafetyFilter, not {safety!r}.")
        if state is not None and not callable(state):
            raise TypeError("state must be a function, as in `lambda observation: ...`.")
        self._safety, self._read_state = safety, state
        self._size = len(safety.system.states)
        self._qp = LyapunovQP(safety, lyapunov, sigma, rho, quadratic_cost, linear_cost, solver)
        self._action_map, self._observation_axes = None, 1
        if env is not None:
            plant = plant_of(env)
            if plant is not None and state is None:
                raise ValueError(
                    "This environment's observation is scaled, and is not its state. Pass state=, "
                    "a function from an observation to the filter's state."
                )
            self._action_map = action_map_for(env.action_space, safety.system, plant)
            self._observation_axes = len(env.observation_space.shape)
        self._has_warned = False

    def __call__(self, x: ArrayLike) -> FilterResult:
        """The QP's input at x, as the filter passes it. x may have a leading batch axis.

        Where the rows conflict, the input is the one that violates them least.
        """
        x = vectors(x, self._size, "state")
        return self._safety(x, self._qp.solve(x))

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, None]:
        """The action for an observation or a batch of them, and None: nothing is remembered."""
        observation = np.asarray(observation)
        is_batch = observation.ndim > self._observation_axes
        read = self._read_state or np.ravel
        x = np.array([read(each) for each in (observation if is_batch else [observation])])
        actions, statuses, guaranteed = self(x)
        for status, where in zip(statuses[~guaranteed], x[~guaranteed], strict=True):
            if status not in SOLVED and not self._has_warned:
                self._has_warned = True
                message = (
                    f"The controller's step is {status} at the state {where}, so its action is a "
                    "best effort. From now on, call the controller itself to see each status."
                )
                warnings.warn(message, SafetyWarning, stacklevel=2)
        if self._action_map is not None:
            actions = self._action_map.to_actions(actions).reshape(-1, *self._action_map.shape)
        return actions if is_batch else actions[0], None
