"""The paper's controller: an ISS-CLF with a slack, and a filter's constraints, in one QP.

It is solved in coordinates where its cost is a squared distance from the origin. With H = LLᵀ, take
y = (Lᵀ(u − u₀), √ρ δ), where u₀ = −H⁻¹F/2 is the cheapest input. Units then drop out, which
matters: the paper's car has u near 10⁵ N and H near 10⁻⁶.
"""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.envs.task import task_of
from drcbf_gym.filters import FilterResult, SafetyFilter
from drcbf_gym.solvers import osqp_backend
from drcbf_gym.solvers.qp import nearest
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.check import pack, solve_and_check
from drcbf_gym.trusted.checks import positive, vectors
from drcbf_gym.trusted.expressions.tracing import Traced, trace
from drcbf_gym.trusted.model.system import Equations, StateFunction, input_limits
from drcbf_gym.trusted.native.program import Program
from drcbf_gym.trusted.shield.session import CORRECTED, SOLVED
from drcbf_gym.wrappers import SafetyWarning
from drcbf_gym.wrappers.adapter import action_map_for


class CLFController:
    """Solves min uᵀHu + F·u + ρδ² under L_f V + L_g V u ≤ −σV + δ and the filter's constraints.

    The input limits are constraints too. `controller(x)` gives the input and the filter's verdict
    on it, and `predict` serves where a Stable-Baselines3 policy does.

    Args:
        safety: The filter whose system and constraints to use.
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
        if safety.system.layout or safety.noise or safety.delay:
            raise ValueError(
                "The CLF controller needs an exact state, no delay and no parameters. Give it a "
                "filter without them, and put yours in the wrapper."
            )
        if state is not None and not callable(state):
            raise TypeError("state must be a function, as in `lambda observation: ...`.")
        self._safety, self._read_state = safety, state
        self._size = len(safety.system.states)
        self._qp = LyapunovQP(safety, lyapunov, sigma, rho, quadratic_cost, linear_cost, solver)
        self._action_map, self._observation_axes = None, 1
        if env is not None:
            task = task_of(env)
            if task is not None and state is None:
                raise ValueError(
                    "This environment's observation need not be its state. Pass state=, "
                    "a function from an observation to the filter's state."
                )
            self._action_map = action_map_for(env.action_space, safety.system, task)
            self._observation_axes = len(env.observation_space.shape)
        self._has_warned = False

    def __call__(self, x: ArrayLike) -> FilterResult:
        """The QP's input at x, as the filter passes it. x may have a leading batch axis.

        Where the constraints conflict, the input is the one that violates them least.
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


_TOLERANCE = 1e-12


class LyapunovQP:
    def __init__(
        self,
        safety: SafetyFilter,
        lyapunov: StateFunction,
        sigma: float,
        rho: float,
        quadratic_cost: ArrayLike,
        linear_cost: StateFunction | None,
        solver: str,
    ) -> None:
        if solver not in ("auto", "osqp"):
            raise ValueError(f'There is no solver {solver!r}. Use "osqp" or "auto".')
        size, inputs = len(safety.system.states), safety.system.input_size
        self._safety, self._solver, self._inputs = safety, solver, inputs
        self._sigma, self._rho = positive(sigma, "sigma"), positive(rho, "rho")
        self._lyapunov = _traced(lyapunov, size, 1, "lyapunov")
        linear_cost = (lambda _: np.zeros(inputs)) if linear_cost is None else linear_cost
        self._linear_cost = _traced(linear_cost, size, inputs, "linear_cost")
        self._to_input = np.linalg.inv(_cholesky(quadratic_cost, inputs)).T
        limits = input_limits(safety.system)
        offsets = np.concatenate([-limits.low, limits.high])
        self._limit_gains = np.vstack([np.eye(inputs), -np.eye(inputs)])[np.isfinite(offsets)]
        self._limit_offsets = offsets[np.isfinite(offsets)]
        self._unlimited = np.full(inputs + 1, np.inf)

    def solve(self, x: Array) -> Array:
        """The best input at each state, or where there is none, the cheapest one."""
        states, inputs = np.atleast_2d(x), self._inputs
        own = self._own_terms(states)
        if not np.isfinite(own).all():
            where = states[np.argmin(np.isfinite(own).all(axis=1))]
            raise ValueError(
                f"The rate of lyapunov, or linear_cost, is not finite at the state {where}. Use "
                "smooth functions, such as a sum of squares in place of a norm."
            )
        cheapest = own[:, :inputs]
        y, solved = self._nearest(self._constraints(states, cheapest, own[:, inputs:]))
        u = cheapest + np.where(solved[:, None], y[:, :inputs], 0) @ self._to_input.T
        return u.reshape(*x.shape[:-1], inputs)

    @cached_property
    def _own_terms(self) -> Program:
        """u₀, and then the Lyapunov constraint's offset and coefficients in y."""
        equations, to_input = Equations(self._safety.system), ca.DM(self._to_input)
        value = self._lyapunov.symbolic(equations.x)
        gradient = equations.gradient(value)
        cheapest = -to_input @ to_input.T @ ca.vec(self._linear_cost.symbolic(equations.x)) / 2
        offset = -gradient @ (equations.f + equations.g @ cheapest) - self._sigma * value
        terms = [cheapest, offset, -gradient @ equations.g @ to_input, ca.SX(self._rho**-0.5)]
        return Program.of(terms, equations.x)

    def _constraints(self, states: Array, cheapest: Array, lyapunov_constraint: Array) -> Array:
        """For each state, constraints of an offset and then the coefficients in y."""
        coefficients, offsets = self._safety.constraints(states)
        if len(self._limit_offsets):
            coefficients = np.hstack(
                [coefficients, np.tile(self._limit_gains, (len(states), 1, 1))]
            )
            offsets = np.hstack([offsets, np.tile(self._limit_offsets, (len(states), 1))])
        constraints = np.zeros((len(states), offsets.shape[1] + 1, self._inputs + 2))
        constraints[:, :-1, 0] = offsets + (coefficients @ cheapest[..., None])[..., 0]
        constraints[:, :-1, 1:-1] = coefficients @ self._to_input
        constraints[:, -1] = lyapunov_constraint
        return constraints

    def _nearest(self, constraints: Array) -> tuple[Array, np.ndarray]:
        if self._solver == "auto":
            return self._exact(constraints)
        y, solved = (
            np.zeros((len(constraints), self._inputs + 1)),
            np.ones(len(constraints), dtype=bool),
        )
        limits = -self._unlimited, self._unlimited
        for k, each in enumerate(constraints):
            answer = osqp_backend.nearest(each[:, 1:], each[:, 0], *limits, y[k])
            if answer is None:  # OSQP's failure does not show that the constraints conflict
                y[k : k + 1], solved[k : k + 1] = self._exact(each[None])
            else:
                y[k] = answer
        return y, solved

    def _exact(self, constraints: Array) -> tuple[Array, np.ndarray]:
        constants = pack(constraints.shape[1], _TOLERANCE, -self._unlimited, self._unlimited)
        # The kernel reads each coefficient as an interval, and then a flag for the safe set.
        outputs = np.ones(
            (len(constraints), constraints.shape[1] * (2 * constraints.shape[2] - 1) + 1)
        )
        outputs[:, :-1] = np.concatenate([constraints, constraints[..., 1:]], axis=2).reshape(
            len(constraints), -1
        )
        y, outcomes = solve_and_check(nearest, constants, outputs)
        return y, outcomes <= CORRECTED

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_own_terms"}


def _traced(function: StateFunction, size: int, entries: int, role: str) -> Traced:
    traced = trace(function, size, role)
    if math.prod(traced.shape) != entries:
        wanted = "one number" if role == "lyapunov" else f"one number for each of {entries} inputs"
        raise ValueError(f"{role} returns shape {traced.shape}. Return {wanted}.")
    return traced


def _cholesky(cost: ArrayLike, inputs: int) -> Array:
    remedy = (
        f"quadratic_cost must be a positive number, or a symmetric positive definite matrix of "
        f"shape ({inputs}, {inputs}), not {cost!r}."
    )
    try:
        matrix = np.asarray(cost, dtype=np.float64)
        matrix = np.diag(np.full(inputs, matrix)) if matrix.ndim == 0 else matrix
        factor = np.linalg.cholesky(matrix)
    except (TypeError, ValueError) as error:
        raise ValueError(remedy) from error
    is_symmetric = np.allclose(matrix, matrix.T, rtol=1e-9, atol=0)
    if matrix.shape != (inputs, inputs) or not is_symmetric or not np.isfinite(factor).all():
        raise ValueError(remedy)
    return factor.astype(np.float64)
