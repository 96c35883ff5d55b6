"""The filter that accepts an action only if a verified plan then keeps the plant safe for ever."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.filters.blame import tightest_in_tube
from drcbf_gym.filters.filter_file import save_filter
from drcbf_gym.migrations import tuning_fields
from drcbf_gym.solvers.planner import Planner, Workspaces, new_search, stay_at
from drcbf_gym.solvers.planner_model import PlannerModel
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.checks import positive, real_array, whole
from drcbf_gym.trusted.errors import warn
from drcbf_gym.trusted.expressions.graph import constant
from drcbf_gym.trusted.expressions.tracing import Traced
from drcbf_gym.trusted.model.domain import Domain, describe
from drcbf_gym.trusted.model.estimate import checked_delay, checked_noise
from drcbf_gym.trusted.model.parameters import Values, ends_of, joined
from drcbf_gym.trusted.model.sets import Bounds
from drcbf_gym.trusted.model.system import Equations, StateFunction, System
from drcbf_gym.trusted.native.work import charge
from drcbf_gym.trusted.shield.certificate import Certificate
from drcbf_gym.trusted.shield.filter import Filter, Invariant, Progress
from drcbf_gym.trusted.tube.bounds import ModelBounds
from drcbf_gym.trusted.tube.model import (
    FOR_EVER,
    CompiledModel,
    check_sizes,
    checked_actions,
    compile_model,
    limits_of,
)
from drcbf_gym.trusted.tube.plan import Plan
from drcbf_gym.trusted.tube.reach import StepReach
from drcbf_gym.trusted.tube.session import PlanSession
from drcbf_gym.trusted.tube.tube import VERIFIED

# Of the noise. Two reach all that a measurement allows, and one more is for the planner's slack.
_START_RADII = 3
_NAMED = 10  # constraints, in a filter's description


@dataclass(frozen=True)
class Tuning:
    """What `design` chooses. The guarantee holds whatever these are.

    Attributes:
        steps: The length of a plan, up to its rest point or its orbit.
        block: The steps that the proof at rest spells out. The loop must have settled by then.
        settling_steps: The steps at rest before that proof, in which what can still decay does.
        scales: The typical range of each state, each input and each constraint. Of the
            constraints, those that read the input come last.
        weights: The LQR's, for each state and input over its scale.
        rests: States and inputs at rest, end to end. The first has the most room.
        kept: The share of the domain that was found to have a plan.
        slices: Into how many parts the verifier cuts the way out to a step's box. More are tighter.
        is_boxed: Whether each step's disturbance is bounded state by state. That is quicker, and
            loses little if each disturbance acts on one state and the step is short.
        reduction_tolerance: The share by which the verifier may widen the tube to drop one step's
            generators.
        anchors: The states and inputs, counted end to end, that rest as at the first rest point.
            Such an input is held there from the plan's second step on, so that the plant coasts.
        order: The highest order of the Taylor models that bound the model's remainder. With 0, a
            small model is bounded through its compiled Jacobian instead, and a large one has 2.
        pieces: Into how many parts the verifier cuts a step, each with a linear model of its own.
            More are tighter where the plant moves far in a step, and take as much longer.
        input_axes: Orthonormal directions along which the verifier also bounds the input, such as
            the sum and the difference of two thrusts. They are tighter if the plant feels those.
        trim: What the model's rate gains on average within the tube at rest, as a drone that sways
            loses lift. Each rest point makes up for it.
        typical_parameters: The values of the known parameters, end to end, at which the rest points
            were found. By default, the middle of each range.
        period: The steps of the orbit in which each plan ends, or 1 if it ends at rest. For an
            orbit, each of `rests` is a state on one, and the steady input that drives it.
        constraint_order: As `order`, for the constraints on the state. With 0, few are bounded
            through their compiled gradients, and many by Taylor models of order 1.
        allowed: The share of the domain that meets the constraints.
    """

    steps: int
    block: int
    settling_steps: int
    scales: Any
    weights: Any
    rests: Any
    kept: float = 0.0
    slices: int = 3
    is_boxed: bool = False
    reduction_tolerance: float = 0.0
    anchors: Any = ()
    order: int = 0
    pieces: int = 1
    input_axes: Any = None
    trim: Any = None
    typical_parameters: Any = None
    period: int = 1
    constraint_order: int = 0
    allowed: float = 1.0

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(tuning_fields(fields))


class AtRest(NamedTuple):
    """The plan of staying at the first rest point."""

    plan: Plan
    is_verified: bool
    tightening: Array  # the room that its tube takes


class BackupFilter(Filter):
    """What `design` returns where barriers will not do. A `Shield` keeps its plan between steps.

    Called alone, it plans from nothing, which is slower and may fail where a stored plan would not.

    Args:
        system: The plant.
        constraints: Functions b by name, safe where b(x) ≥ 0 or b(x, u) ≥ 0.
        dt: The time for which each action is held, exactly.
        tuning: The plan's length, gains and rest points, as `design` chose them.
        actions: For a discrete plant, the input of each action.
        horizon: The steps that a plan covers, or None for all time.
        noise: Bounds on the measured state less the true one.
        delay: The whole steps before an action takes effect.
    """

    file_fields = ("system", "constraints", "dt", "tuning", "actions", "horizon", "noise", "delay")
    _of_uncertain = "may vary, but stays"
    _last_resort = "the backup plan"

    def __init__(
        self,
        system: System,
        constraints: Mapping[str, StateFunction],
        dt: float,
        tuning: Tuning,
        actions: ArrayLike | None = None,
        horizon: int | None = None,
        noise: Bounds | None = None,
        delay: int = 0,
    ) -> None:
        super().__init__(system, constraints, positive(dt, "dt"))
        self._noise, self._delay = checked_noise(noise, len(system.states)), checked_delay(delay)
        self._actions = None if actions is None else checked_actions(actions, system)
        self._horizon = None if horizon is None else min(whole(horizon, "horizon", 1), FOR_EVER)
        self._tuning, self.limits = tuning, limits_of(system, self._actions)
        check_sizes(system, tuning, self._delay)
        _check_tuning(tuning, len(system.states), system.input_size, len(self.constraints))
        kinds = self.constraint_functions, self.input_constraints
        on_state, on_input = ([b for _, b in each] for each in kinds)
        self.bounds = ModelBounds(system, on_state, on_input, dt, tuning)
        self.planner_model = PlannerModel(self.bounds, tuning.period)
        self._doubt = self.trace_doubt
        if self._doubt:
            warn(f"No step will be guaranteed: {self._doubt}.")

    @property
    def constraints(self) -> dict[str, Any]:
        return dict(self.constraint_functions + self.input_constraints)

    @property
    def tuning(self) -> Tuning:
        return self._tuning

    @property
    def actions(self) -> Array | None:
        return self._actions

    @property
    def horizon(self) -> int | None:
        return self._horizon

    @property
    def caveat(self) -> str:
        return self._doubt

    def start(self, batch_shape: tuple[int, ...] = ()) -> PlanSession:
        return PlanSession(self, batch_shape, Planner(self, batch_shape))

    def contains(self, x: ArrayLike, parameters: Values = None) -> Any:
        z = joined(self.system, x, parameters)
        return self.start(z.shape[:-1]).reset_on(self._model_for_any_reading, z)

    def save(self, path: str | os.PathLike[str]) -> None:
        save_filter(self, path)

    @cached_property
    def model(self) -> CompiledModel:
        return self.model_for(self._tuning)

    def model_for(self, tuning: Tuning) -> CompiledModel:
        given = self._actions, self._horizon, self._noise, self._delay
        model = compile_model(self.bounds, tuning, *given)
        charge("search")
        if tuning.typical_parameters is None:
            return model
        low, high = ends_of(self.system.parameters)
        known = real_array(tuning.typical_parameters, "typical_parameters", low.shape, finite=True)
        model.typical_parameters[model.uncertain :][: model.known] = known.clip(low, high)
        return model

    @cached_property
    def at_rest(self) -> AtRest:
        search = new_search(self.model, self.planner_model, self._tuning)
        is_verified = stay_at(search, self.planner_model, search.rests[0]) == VERIFIED
        tightening = np.nan_to_num(search.finished.tightening, posinf=0) * is_verified
        return AtRest(search.plan, is_verified, tightening)

    @cached_property
    def workspaces(self) -> Workspaces:
        return Workspaces(self.planner_model, self._tuning, self.at_rest.tightening)

    @cached_property
    def _model_for_any_reading(self) -> CompiledModel:
        """For a plan from a true state, which must serve every measurement of it."""
        model, motions = self.model, self.model.motions
        if not (self._noise or motions.noise.any()):
            return model
        wider = motions.replace(noise=_START_RADII * motions.noise)
        return model.replace(start_radius=_START_RADII * model.noise_bound, motions=wider)

    def step_reach(self, admits_euler: bool) -> StepReach | None:
        bounds = self.bounds
        return StepReach(self.model, admits_euler, bounds.is_unwrapped) if bounds.is_large else None

    @property
    def remembers(self) -> str:
        return "the plan of the step before"

    @cached_property
    def proof_domain(self) -> Domain:
        return domain_of(self.bounds.equations, self.constraints.values())

    def invariant(self) -> Invariant:
        # A plan's proof is for the state at hand, wherever that is.
        return super().invariant()._replace(in_domain=constant(1))

    def why_unguaranteed(self, z: Array, status: Any) -> str:
        return "No backup plan from there was verified."

    def find_tightest(
        self, session: Any, z: Array, u: Array, actions: Array, rows: np.ndarray, found: np.ndarray
    ) -> None:
        scales = np.array(self._tuning.scales[self.model.n + self.model.m :], np.float64)
        work = np.empty((3, max(len(scales), self.model.n + self.model.m)))
        tightest_in_tube()(self.model, session.loops, scales, u, work, rows, found)

    def certificate(self, time_limit: float, progress: Progress) -> Certificate:
        """Each plan is proved when it is stored, so there is no domain to search."""
        assumptions = self.proof_assumptions()
        rest = describe(self.system, np.array(self._tuning.rests[0][: len(self.system.states)]))
        if self.caveat or not self.at_rest.is_verified:
            reason = self.caveat or f"no tube was shown to settle at {rest}"
            return Certificate("unknown", f"{reason}.", assumptions, undecided=1.0)
        steps = "every step" if self._horizon is None else f"each of {self._horizon:,} steps"
        reason = (
            f"from a start that its reset accepts, a shield guarantees {steps}. It verifies each "
            f"plan, with its terminal set, before it relies on it, as was done here for {rest}."
        )
        return Certificate("proved", reason, assumptions, machine_checked=True)

    def _own_assumptions(self) -> list[str]:
        listed = ["The filter runs in a Shield or a wrapper, which keeps its plan."]
        if angles := " and ".join(np.compress(self.bounds.angles, self.system.states)):
            listed.append(
                f"The tube is narrower than a whole turn of {angles}, which may be read up to "
                "whole "
                "turns. Where it is not, a step is guaranteed only if a plan is verified anew."
            )
        return listed

    @property
    def _needs_exact_step(self) -> str:
        return "a backup plan"

    def __reduce__(self) -> tuple[Any, ...]:
        return BackupFilter, tuple(getattr(self, name) for name in self.file_fields)

    def __deepcopy__(self, _: Any) -> "BackupFilter":
        return self

    def __repr__(self) -> str:
        names = [*map(repr, self.constraints)]
        names[_NAMED:] = [f"and {len(names) - _NAMED} more"] * (len(names) > _NAMED)
        tuning = self._tuning
        orbit = f" and then an orbit of {tuning.period}" * (tuning.period > 1)
        share = f"{tuning.kept:.0%} of the domain"
        if 0 < tuning.allowed < 0.5:  # as under many speed limits, where the first says little
            share += f" ({tuning.kept / tuning.allowed:.0%} of its states that meet them)"
        return (
            f"<a backup plan of {tuning.steps} steps of {self.dt:g} s{orbit}, which keeps "
            f"{', '.join(names)} from {share}"
            + (">" if self._horizon is None else f", for {self._horizon:,} steps>")
        )


def domain_of(equations: Equations, constraints: Iterable[Traced]) -> Domain:
    """For sampling. A constraint on the input is read at one input of no special kind."""
    both = ca.vertcat(equations.x, ca.DM(np.linspace(0.3, 0.7, equations.u.numel())))
    return Domain(equations, [b.symbolic(both[: b.state_size]) for b in constraints])


def _check_tuning(tuning: Tuning, states: int, inputs: int, constraints: int) -> None:
    """What the planner's compiled code reads. It checks no sizes itself."""
    both = states + inputs
    if tuning.trim is not None:
        real_array(tuning.trim, "trim", (states,), finite=True)
    scales = real_array(tuning.scales, "scales", (both + constraints,), finite=True)
    weights = real_array(tuning.weights, "weights", (both,), finite=True)
    if not constraints or min(*scales, *weights) <= 0:
        raise ValueError("A plan needs constraints, and positive scales and weights.")
    rests = np.array(tuning.rests, np.float64)
    if rests.ndim != 2 or not len(rests) or rests.shape[1] != both:
        raise ValueError("Each rest point must hold a state and an input.")
