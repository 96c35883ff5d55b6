"""A robot as a `System`: in continuous time, by MuJoCo's own update, or commanded by velocity."""

from typing import Any

import casadi as ca
import mujoco
import numpy as np
from mujoco import mjtIntegrator

from drcbf_gym.robots.dynamics import Factors, RigidBodies
from drcbf_gym.robots.forces import Actuator, JointForces
from drcbf_gym.robots.kinematics import Pose, minus, plus
from drcbf_gym.robots.scope import is_disabled
from drcbf_gym.robots.tree import Tree
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.errors import DesignError
from drcbf_gym.trusted.expressions.tracing import Traced
from drcbf_gym.trusted.model.sets import Bounds
from drcbf_gym.trusted.model.system import System

_FREE_SLIDE = 2.0  # m on each side: the domain of a slide that has no stops
_SAMPLES = 256
_STAGE_FORCES = "stage_forces"


def velocity_system(tree: Tree, speeds: Array, disturbance: Array) -> System:
    """q̇ = u + d."""
    size = len(tree)
    q = ca.SX.sym("q", size)
    return System(
        states=[joint.name for joint in tree.joints],
        drift=traced("drift", [q], ca.SX(size, 1)),
        input_matrix=traced("input_matrix", [q], ca.SX.eye(size), (size, size)),
        inputs=Bounds(-speeds, speeds),
        domain=Bounds(*tree.travel(_FREE_SLIDE)),
        **_disturbed(q, ca.SX.eye(size), disturbance),
    )


class Mechanism:
    """A tree with its inertias and its actuators. Its state is the positions, then the speeds.

    Args:
        model: MuJoCo's.
        tree: The robot's joints in it.
        actuators: One for each input.
        disturbance: For each joint, a bound on the force that the model leaves out.
        speeds: For each joint, the domain's greatest speed, or NaN to have it estimated.
    """

    def __init__(
        self,
        model: mujoco.MjModel,
        tree: Tree,
        actuators: list[Actuator],
        disturbance: Array,
        speeds: Array,
    ) -> None:
        self._model, self._tree = model, tree
        self._bodies, self._forces = RigidBodies(model, tree), JointForces(model, tree, actuators)
        self._disturbance = disturbance + self._forces.friction
        self._q, self._v = ca.SX.sym("q", len(tree)), ca.SX.sym("v", len(tree))
        self._x, self._u = ca.vertcat(self._q, self._v), ca.SX.sym("u", len(actuators))
        self._no_force = ca.SX(len(tree), 1)
        low, high = tree.travel(_FREE_SLIDE)
        speeds = np.where(np.isnan(speeds), self._typical_speeds(low, high), speeds)
        self._domain = Bounds([*low, *-speeds], [*high, *speeds])

    def in_continuous_time(self) -> System:
        response = self._factors(self._q).inverse()
        return self._system(
            dynamics=traced("dynamics", [self._x, self._u], self._rate(self._x, self._no_force)),
            **_disturbed(self._x, ca.vertcat(0 * response, response), self._disturbance),
        )

    def as_simulated(self, substeps: int) -> System:
        """The `step` is one `mj_step`."""
        integrator = mjtIntegrator(self._model.opt.integrator)
        if integrator == mjtIntegrator.mjINT_RK4:
            return self._system(substeps=substeps, **self._runge_kutta())
        if integrator == mjtIntegrator.mjINT_EULER:
            is_implicit = not is_disabled(self._model, "eulerdamp")
            after, disturbed = self._euler((self._forces.damping * is_implicit).tolist())
        elif integrator == mjtIntegrator.mjINT_IMPLICITFAST:
            servos = self._forces.servo_damping(self._q, self._v, self._u)
            after, disturbed = self._euler(plus(self._forces.damping.tolist(), servos))
        else:
            raise DesignError(
                f"The integrator {integrator.name.removeprefix('mjINT_').lower()!r} is not "
                'modelled. Use "implicitfast", "Euler" or "RK4".'
            )
        step = traced("step", [self._x, self._u], after)
        return self._system(step=step, substeps=substeps, **disturbed)

    def _system(self, **model: Any) -> System:
        names = [joint.name for joint in self._tree.joints]
        states = [*names, *(f"{name} speed" for name in names)]
        return System(states, inputs=self._forces.inputs, domain=self._domain, **model)

    def _factors(self, q: ca.SX, added: Any = None) -> Factors:
        diagonal = self._forces.armature.tolist()
        mass = self._bodies.mass_matrix(Pose(self._tree, q))
        return Factors(self._tree, mass, diagonal if added is None else plus(diagonal, added))

    def _net_forces(self, q: ca.SX, v: ca.SX) -> list[Any]:
        bias = self._bodies.bias(Pose(self._tree, q), ca.vertsplit(v))
        return minus(self._forces.total(q, v, self._u), bias)

    def _rate(self, x: ca.SX, force: ca.SX) -> ca.SX:
        q, v = ca.vertsplit(x, len(self._tree))
        forces = plus(self._net_forces(q, v), ca.vertsplit(force))
        return ca.vertcat(v, self._factors(q).solve(forces))

    def _euler(self, damping: list[Any]) -> tuple[ca.SX, dict[str, Any]]:
        """v′ = v + h(M + hD)⁻¹τ and q′ = q + hv′, for the step h and the implicit damping D."""
        h = float(self._model.opt.timestep)
        factors = self._factors(self._q, [h * each for each in damping])
        v = self._v + h * factors.solve(self._net_forces(self._q, self._v))
        response = h * factors.inverse()
        read = ca.vertcat(self._x, self._u) if ca.depends_on(response, self._u) else self._x
        matrix = ca.vertcat(h * response, response)
        return ca.vertcat(self._q + h * v, v), _disturbed(read, matrix, self._disturbance)

    def _runge_kutta(self) -> dict[str, Any]:
        """A force enters these stages nonlinearly, and friction may differ between them.

        That is no h(x)·d. So each stage's force is an uncertain parameter, which a backup plan lets
        vary within its range from one physics step to the next.
        """
        h, x = float(self._model.opt.timestep), self._x
        joints = np.flatnonzero(self._disturbance).tolist()
        forces = ca.SX.sym("forces", len(joints), 4)
        at_joints = ca.SX.eye(len(self._tree))[:, joints] @ forces
        first = self._rate(x, at_joints[:, 0])
        second = self._rate(x + h / 2 * first, at_joints[:, 1])
        third = self._rate(x + h / 2 * second, at_joints[:, 2])
        fourth = self._rate(x + h * third, at_joints[:, 3])
        after = x + h / 6 * (first + 2 * (second + third) + fourth)
        step = traced("step", [x, ca.vec(forces), self._u], after)
        if not joints:
            return {"step": step}
        step.layout, bounds = (
            ((_STAGE_FORCES, forces.numel()),),
            np.tile(self._disturbance[joints], 4),
        )
        return {"step": step, "uncertain": {_STAGE_FORCES: Bounds(-bounds, bounds)}}

    def _typical_speeds(self, low: Array, high: Array) -> Array:
        """Those from which a joint's usual acceleration stops it within an eighth of its travel."""
        random, inputs = np.random.default_rng(0), self._forces.inputs
        q = random.uniform(low, high, (_SAMPLES, len(low)))
        u = np.where(random.random((_SAMPLES, len(inputs))) < 0.5, inputs.low, inputs.high)
        rate = ca.Function("rate", [self._x, self._u], [self._rate(self._x, self._no_force)])
        accelerations = rate(np.hstack([q, 0 * q]).T, u.T).full()[len(low) :]
        speeds = np.sqrt(np.median(np.abs(accelerations), axis=1) * (high - low)) / 2
        return np.where(speeds > 1e-3, speeds, 1.0)


def traced(
    name: str, arguments: list[ca.SX], value: ca.SX, shape: tuple[int, ...] | None = None
) -> Traced:
    """A function of the arguments end to end. By default its value is a vector."""
    function = ca.Function("traced", [ca.vertcat(*arguments)], [ca.cse(ca.SX(value))])
    return Traced(function, (value.numel(),) if shape is None else shape, name)


def _disturbed(read: ca.SX, matrix: ca.SX, bounds: Array) -> dict[str, Any]:
    """A `System`'s arguments, for the columns whose bound is not zero."""
    if not (columns := np.flatnonzero(bounds).tolist()):
        return {}
    matrix = ca.sparsify(matrix[:, columns])
    return {
        "disturbance_matrix": traced("disturbance_matrix", [read], matrix, matrix.shape),
        "disturbances": Bounds(-bounds[columns], bounds[columns]),
    }
