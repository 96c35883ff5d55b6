"""Measuring how far an environment strays from a model, to help choose the disturbance bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.envs.task import task_of
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.safety import Bounds, System
from drcbf_gym.safety.backup.filter import checked_actions
from drcbf_gym.safety.checks import positive
from drcbf_gym.safety.domain import free_angles
from drcbf_gym.safety.motion import pieces_for
from drcbf_gym.safety.parameters import joined
from drcbf_gym.safety.system import Equations
from drcbf_gym.wrappers.adapter import StateReader, action_map_for, step_length

_LONGEST_HOLD = 10  # steps for which the default policy repeats an action


@dataclass(frozen=True)
class ModelError:
    """An estimate, not a bound: states and actions that the roll-outs missed may stray further.

    Attributes:
        states: The states' names.
        seen: For each state, the least and greatest error in its mean rate over a step. For a
            system that is given by its `step`, the error in the next state.
        suggested: `seen` with a margin, for `disturbances=` with an identity `disturbance_matrix`.
        steps: How many steps were measured.
    """

    states: tuple[str, ...]
    seen: Bounds
    suggested: Bounds
    steps: int

    def __str__(self) -> str:
        ranges = zip(self.states, self.seen.low, self.seen.high, strict=True)
        return "\n".join(
            [
                f"Error in each state's rate, over {self.steps} steps:",
                *(f"  {name}: {low:.4g} to {high:.4g}" for name, low, high in ranges),
                "This is an estimate, not a bound, so keep the wrapper's monitor in view. Try",
                f"  disturbance_matrix=lambda x: np.eye({len(self.states)}),",
                f"  disturbances={self.suggested},",
            ]
        )


def estimate_model_error(
    env: gym.Env[Any, Any],
    system: System,
    state: StateReader,
    *,
    steps: int = 10_000,
    margin: float = 1.5,
    policy: Callable[[Any], Any] | None = None,
    env_dt: float | None = None,
    seed: int = 0,
    actions: ArrayLike | None = None,
    parameters: StateReader | None = None,
) -> ModelError:
    """Roll the environment out, and compare each step with the undisturbed model's.

    Only steps that start and end within `system.domain` count, if it has one. The environment is
    driven with no filter, so pass a simulator and never a real machine.

    Args:
        env: The environment, unwrapped by `DRCBFWrapper`.
        system: The model. Its disturbances are ignored.
        state: A function from the environment to the model's state.
        steps: How many steps to measure.
        margin: The factor by which `suggested` exceeds what was seen.
        policy: From an observation to an action. By default, random and bang-bang actions.
        env_dt: The environment's step in seconds, if `env.unwrapped.dt` does not give it.
        seed: For the resets and the default policy.
        actions: For a `Discrete` space, as for `design`.
        parameters: As for `DRCBFWrapper`. An uncertain parameter is taken at its range's middle.
    """
    duration = 1.0 if system.step else step_length(getattr(env.unwrapped, "dt", None), env_dt)
    if duration is None:
        raise ValueError("The environment has no `dt` to tell its step's length. Pass env_dt=.")
    steps, margin = int(positive(steps, "steps")), positive(margin, "margin")
    turning = free_angles(system)
    table = None if actions is None else checked_actions(actions, system)

    def read(env: Any) -> Array:
        return joined(system, state(env), parameters(env) if parameters else None)

    before, inputs, after = _roll_out(env, system, read, steps, policy, seed, turning, table)
    misses = (after - _model_step(system, duration)(before.T, inputs.T).full().T)[:, : len(turning)]
    errors = (misses - turning * math.tau * np.round(misses / math.tau)) / duration
    if not np.isfinite(errors).all():
        where = before[np.argmin(np.isfinite(errors).all(axis=1))]
        raise ValueError(f"The model is undefined at the state {where}. Narrow system.domain.")
    largest = np.array([float(f"{value:.3g}") for value in margin * np.abs(errors).max(axis=0)])
    seen = Bounds(errors.min(axis=0), errors.max(axis=0))
    return ModelError(system.states, seen, Bounds(0.0 - largest, largest), len(errors))


def _roll_out(
    env: Any,
    system: System,
    state: StateReader,
    steps: int,
    policy: Any,
    seed: int,
    turning: np.ndarray,
    actions: Array | None,
) -> tuple[Array, Array, Array]:
    space, domain = env.action_space, system.domain
    action_map = action_map_for(space, system, task_of(env), actions)
    policy = policy or _restless_policy(space, np.random.default_rng(seed))

    def read() -> Array | None:
        z = state(env).copy()
        x = z[: len(turning)]
        return (
            z
            if domain is None or (turning | (domain.low <= x) & (x <= domain.high)).all()
            else None
        )

    measured: list[tuple[Array, Array, Array]] = []
    observation, x = env.reset(seed=seed)[0], read()
    for _ in range(100 * steps):
        if x is None:
            observation, x = env.reset()[0], read()
            continue
        action = policy(observation)
        if isinstance(space, gym.spaces.Box):
            action = np.clip(action, space.low, space.high).astype(space.dtype)
        observation, _, terminated, truncated, info = env.step(action)
        after = read()
        if after is not None:
            measured.append((x, action_map.to_inputs(info.get("applied_action", action)), after))
            if len(measured) == steps:
                break
        x = None if terminated or truncated else after
    if not measured:
        raise ValueError(f"No step stayed within the domain {domain}. Widen it, or pass a policy.")
    before, inputs, ends = map(np.array, zip(*measured, strict=True))
    return before, inputs, ends


def _restless_policy(space: Any, random: np.random.Generator) -> Callable[[Any], Any]:
    is_discrete = isinstance(space, gym.spaces.Discrete)
    if not (is_discrete or space.is_bounded()):
        raise ValueError(
            "The action space is unbounded, so there is no range to try. Pass policy=."
        )
    queue: list[np.ndarray] = []

    def policy(_: Any) -> np.ndarray:
        if not queue:
            share = random.random(space.shape)
            share = share.round() if random.random() < 0.5 else share
            if is_discrete:
                action = space.start + random.integers(space.n)
            else:
                action = space.low + share * (space.high - space.low)
            queue.extend([action] * random.integers(1, _LONGEST_HOLD + 1))
        return queue.pop()

    return policy


def _model_step(system: System, duration: float) -> ca.Function:
    """The undisturbed model over one step, by Runge-Kutta substeps."""
    equations = Equations(system)
    rate = ca.Function("rate", [equations.x, equations.u], [equations.rate])
    if system.step:
        return rate
    integrator = ca.simpleRK(rate, 8 * pieces_for(equations, duration), 4)
    x_start, u_held = ca.MX.sym("x", equations.x.numel()), ca.MX.sym("u", system.input_size)
    return ca.Function("step", [x_start, u_held], [integrator(x_start, u_held, duration)]).expand()
