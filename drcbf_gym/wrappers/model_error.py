"""Measuring how far an environment strays from a model, to help choose the disturbance bound."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import casadi as ca
import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.envs import ActionMap
from drcbf_gym.envs.task import task_of
from drcbf_gym.filters import Bounds, System
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.checks import positive
from drcbf_gym.trusted.model.motion import pieces_for
from drcbf_gym.trusted.model.parameters import joined
from drcbf_gym.trusted.model.system import Equations, input_limits
from drcbf_gym.trusted.tube.model import checked_actions
from drcbf_gym.wrappers.adapter import StateReader, action_map_for, step_length
from drcbf_gym.wrappers.explorer import Explorer, Extent

_LARGEST_GAP = 0.1  # the share of a state's or an input's range that may go unvisited in one piece
_LEAST_STEPS = 100  # for a suggestion
_RESETS = 20  # in a row that start outside the domain, before the policy is left to enter it
_STEPS_TO_ENTER = 100
_FRUITLESS = 50_000  # steps and resets in a row that measure nothing, before giving up


@dataclass(frozen=True)
class ModelError:
    """An estimate, not a bound: states and actions that the roll-outs missed may stray further.

    Attributes:
        states: The states' names.
        seen: For each state, the least and greatest error in its mean rate over a step. For a
            system that is given by its `step`, the error in the next state: with `substeps`, the
            one that explains a step if each substep has it.
        steps: How many steps were measured.
        visited: The least and greatest value of each state in those steps.
        missed: Phrases that say what the roll-outs did not cover. If there are any, no bound is
            suggested.
        margin: The factor by which `suggested` exceeds what was seen.
        is_rate: Whether the errors are in rates, and not in next states.
    """

    states: tuple[str, ...]
    seen: Bounds
    steps: int
    visited: Bounds
    missed: tuple[str, ...]
    margin: float
    is_rate: bool

    @property
    def suggested(self) -> Bounds:
        """`seen` with a margin, for `disturbances=` with an identity `disturbance_matrix`.

        Raises:
            ValueError: The roll-outs saw too little of the domain or of the inputs.
        """
        if self.missed:
            raise ValueError(self._refusal())
        sizes = self.margin * np.maximum(-self.seen.low, self.seen.high)
        largest = np.array([float(f"{size:.3g}") for size in sizes])
        return Bounds(0.0 - largest, largest)

    def __str__(self) -> str:
        what = "each state's rate" if self.is_rate else "each state after one update"
        lines = [f"Error in {what}, over {self.steps} steps:"]
        for i, name in enumerate(self.states):
            lines.append(
                f"  {name}: {self.seen.low[i]:.4g} to {self.seen.high[i]:.4g}, where {name} ran "
                f"from {self.visited.low[i]:.4g} to {self.visited.high[i]:.4g}"
            )
        if self.missed:
            return "\n".join([*lines, self._refusal()])
        return "\n".join(
            [
                *lines,
                "This is an estimate, not a bound, so keep the wrapper's monitor in view. Try",
                f"  disturbance_matrix=lambda x: np.eye({len(self.states)}),",
                f"  disturbances={self.suggested},",
            ]
        )

    def _refusal(self) -> str:
        return (
            f"The roll-outs saw too little to suggest a bound: {'; '.join(self.missed)}. Ask for "
            "more steps, give the environment longer episodes or wider starts, pass a policy that "
            "goes there, or narrow the System to what the environment can reach."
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

    Only steps that start and end within `system.domain` count, if it has one. The result suggests a
    bound only if they cover the range of each state and of each input. The environment is driven
    with no filter, so pass a simulator and never a real machine.

    Args:
        env: The environment, with no `DRCBFWrapper` around it.
        system: The model. Its disturbances are ignored.
        state: A function from the environment to the model's state.
        steps: How many steps to measure.
        margin: The factor by which `suggested` exceeds what was seen.
        policy: From an observation to an action. By default, the model is used to steer to the
            parts of the domain that have been visited least.
        env_dt: The environment's step in seconds, if `env.unwrapped.dt` does not give it.
        seed: For the resets and the default policy.
        actions: For a discrete action space, as for `design`.
        parameters: As for `DRCBFWrapper`. An uncertain parameter is taken at its range's middle.
    """
    own_dt = getattr(env.unwrapped, "dt", None)
    duration = float(system.substeps) if system.step else step_length(own_dt, env_dt)
    if duration is None:
        raise ValueError("The environment has no `dt` to tell its step's length. Pass env_dt=.")
    steps, margin = int(positive(steps, "steps")), positive(margin, "margin")
    table = None if actions is None else checked_actions(actions, system)
    action_map = action_map_for(env.action_space, system, task_of(env), table)
    extent, size = Extent(system), len(system.states)
    driver = policy or Explorer(
        env.action_space, action_map, _model_step(system, duration, 1), extent, seed
    )

    def read() -> Array:
        return joined(system, state(env), parameters(env) if parameters else None).copy()

    measured = list(islice(_roll_out(env, read, driver, action_map, extent, seed), steps))
    if len(measured) < steps:
        raise ValueError(
            f"Only {len(measured)} of {steps} steps could be measured, as the environment hardly "
            f"ever is within the domain {system.domain}. Start its episodes there, widen the "
            "domain, or pass a policy that stays in it."
        )
    before, inputs, after = map(np.array, zip(*measured, strict=True))
    misses = (after - _model_step(system, duration, 8)(before.T, inputs.T).full().T)[:, :size]
    misses -= extent.turning * math.tau * np.round(misses / math.tau)
    errors = (
        _in_each_substep(system, before, inputs, misses)
        if system.substeps > 1
        else misses / duration
    )
    if not np.isfinite(errors).all():
        where = before[np.argmin(np.isfinite(errors).all(axis=1))]
        raise ValueError(f"The model is undefined at the state {where}. Narrow system.domain.")
    states = np.concatenate([before, after])[:, :size]
    return ModelError(
        states=system.states,
        seen=Bounds(errors.min(axis=0), errors.max(axis=0)),
        steps=steps,
        visited=Bounds(states.min(axis=0), states.max(axis=0)),
        missed=tuple(_missed(system, extent, states, inputs, table)),
        margin=margin,
        is_rate=not system.step,
    )


def _roll_out(
    env: Any,
    read: Callable[[], Array],
    policy: Explorer | Callable[[Any], Any],
    action_map: ActionMap,
    extent: Extent,
    seed: int,
) -> Iterator[tuple[Array, Array, Array]]:
    """The state, the input and the next state, of each step within the domain."""
    space, fruitless, rejected = env.action_space, 0, 0
    observation = env.reset(seed=seed)[0]
    while fruitless < _FRUITLESS:
        z, fruitless = read(), fruitless + 1
        is_inside, steps_outside = extent.excess(z) == 0, 0
        rejected = 0 if is_inside else rejected + 1
        is_running = rejected % _RESETS == 0
        if is_running and isinstance(policy, Explorer):
            policy.restart()
        while is_running:
            action = policy(z if isinstance(policy, Explorer) else observation)
            if isinstance(space, gym.spaces.Box):
                action = np.clip(action, space.low, space.high).astype(space.dtype)
            observation, _, terminated, truncated, info = env.step(action)
            before, z = z, read()
            was_inside, is_inside = is_inside, extent.excess(z) == 0
            if was_inside and is_inside:
                yield before, action_map.to_inputs(info.get("applied_action", action)), z
                fruitless = 0
            else:
                fruitless, steps_outside = fruitless + 1, steps_outside + 1
            is_entering = not was_inside and steps_outside < _STEPS_TO_ENTER
            is_running = (is_inside or is_entering) and not (terminated or truncated)
        observation = env.reset()[0]


def _missed(
    system: System, extent: Extent, states: Array, inputs: Array, actions: Array | None
) -> Iterator[str]:
    if len(inputs) < _LEAST_STEPS:
        yield f"{len(inputs)} steps are fewer than {_LEAST_STEPS}"
    shares = extent.shares(states)
    for i in np.flatnonzero(extent.bounded):
        marks = np.sort([0, *shares[:, i], 1])
        widest = np.diff(marks).argmax()
        if marks[widest + 1] - marks[widest] > _LARGEST_GAP:
            low, high = extent.origin[i] + extent.width[i] * marks[widest : widest + 2]
            yield f"{system.states[i]} was never between {low:.4g} and {high:.4g}"
    limits = input_limits(system) if actions is None else Bounds(actions.min(0), actions.max(0))
    least, most = inputs.min(axis=0), inputs.max(axis=0)
    untried = np.maximum(least - limits.low, limits.high - most)
    for j in np.flatnonzero(untried > _LARGEST_GAP * (limits.high - limits.low)):
        yield f"input {j} ran only from {least[j]:.4g} to {most[j]:.4g}"


def _in_each_substep(system: System, before: Array, inputs: Array, misses: Array) -> Array:
    """The error that gives each miss, to first order, if every substep adds it to the state."""
    equations, size = Equations(system), misses.shape[1]
    slopes = ca.jacobian(equations.rate, equations.x)[:size, :size]
    update = ca.Function("update", [equations.x, equations.u], [equations.rate, slopes])
    x, effects = before.T, np.zeros((len(misses), size, size))
    for _ in range(system.substeps):
        x, side_by_side = update(x, inputs.T)
        effects = side_by_side.full().reshape(size, -1, size).swapaxes(0, 1) @ effects + np.eye(
            size
        )
    return (np.linalg.pinv(np.nan_to_num(effects)) @ misses[..., None])[..., 0]


def _model_step(system: System, duration: float, refinement: int) -> ca.Function:
    """The undisturbed model over one step, by Runge-Kutta substeps."""
    equations = Equations(system)
    rate = ca.Function("rate", [equations.x, equations.u], [equations.rate])
    if system.step:
        x = equations.x
        for _ in range(system.substeps):
            x = rate(x, equations.u)
        return ca.Function("step", [equations.x, equations.u], [x])
    integrator = ca.simpleRK(rate, refinement * pieces_for(equations, duration), 4)
    x_start, u_held = ca.MX.sym("x", equations.x.numel()), ca.MX.sym("u", system.input_size)
    return ca.Function("step", [x_start, u_held], [integrator(x_start, u_held, duration)]).expand()
