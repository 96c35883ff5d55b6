"""A robot's model and constraints, from its file."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Sequence
from functools import cached_property
from types import CellType, FunctionType
from typing import TYPE_CHECKING, Any, Literal

import casadi as ca
import mujoco
import numpy as np
from numpy.typing import ArrayLike

from drcbf_gym.robots import files, scope
from drcbf_gym.robots.clearances import Clearances
from drcbf_gym.robots.comparison import compare
from drcbf_gym.robots.forces import efforts, own_actuators
from drcbf_gym.robots.kinematics import Pose
from drcbf_gym.robots.plot import draw
from drcbf_gym.robots.shapes import links_of
from drcbf_gym.robots.systems import Mechanism, traced, velocity_system
from drcbf_gym.robots.tree import WORLD, Tree, rotation_of
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.checks import not_negative, positive, real_array
from drcbf_gym.trusted.model.system import StateFunction, System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Constraints = dict[str, StateFunction]


class Robot:
    """A tree of hinge and slide joints on a fixed base. Make one with `from_env` or `from_file`.

    The model is right only while nothing is in contact and no joint is on a stop. So the system's
    `valid_where` are the `joint_limits`, which every filter on it must enforce.

    Attributes:
        system: The model. Its state is the joints' positions and then their speeds, or with
            `control="velocity"` the positions alone.
        dt: The time for which each action is held, in seconds.
        joints: The names of the joints, in the order of the state.
    """

    def __init__(
        self, model: mujoco.MjModel, tree: Tree, system: System, dt: float, tolerance: float | None
    ) -> None:
        self._model, self._balls = model, 0
        self._tolerance = None if tolerance is None else positive(tolerance, "tolerance")
        self.system, self.dt = system, dt
        self.joints = tuple(joint.name for joint in tree.joints)
        self._tree, self._has_speeds = tree, len(system.states) > len(tree)
        sources = [joint.source for joint in tree.joints]
        self._addresses = model.jnt_qposadr[sources], model.jnt_dofadr[sources]
        is_staged = mujoco.mjtIntegrator(model.opt.integrator) == mujoco.mjtIntegrator.mjINT_RK4
        self._stage_time = float(model.opt.timestep) / 2 if system.step and is_staged else 0.0
        sites = {
            scope.name_of(model, "site", site): tree.bodies[body].then(
                rotation_of(model.site_quat[site]), model.site_pos[site]
            )
            for site, body in enumerate(model.site_bodyid)
            if body in tree.bodies
        }
        bodies = {scope.name_of(model, "body", body): at for body, at in tree.bodies.items()}
        self._frames = sites | bodies
        self.system = system.replace(valid_where=self.joint_limits())

    @classmethod
    def from_env(
        cls,
        env: Any,
        joints: Sequence[str] | None = None,
        disturbance: ArrayLike = 0,
        *,
        tolerance: float | None = None,
    ) -> Robot:
        """The robot of a Gymnasium MuJoCo environment, which moves by the simulator's own update.

        Args:
            env: Its `unwrapped` has a `model`, a `data` and a `frame_skip`, and it passes each
                action on as MuJoCo's `ctrl`.
            joints: Their names, which must make up whole trees. By default, the trees that hold the
                actuators.
            disturbance: A bound on the force or torque that the model leaves out, for all joints or
                for each. The file's dry friction is added to it.
            tolerance: How far the spheres that enclose a link should stand out from it, in metres.
                By default, 2.5% of the robot's length.

        Raises:
            DesignError: Something acts on the robot that is not modelled. The message names it.
        """
        inner = getattr(env, "unwrapped", None)
        model, frame_skip = getattr(inner, "model", None), getattr(inner, "frame_skip", None)
        if not isinstance(model, mujoco.MjModel) or frame_skip is None:
            raise TypeError(
                f"{env!r:.80} is not one MuJoCo environment, with a model and a frame_skip. For "
                "another simulator, use Robot.from_file."
            )
        chosen = (
            scope.actuated_trees(model) if joints is None else scope.named_joints(model, joints)
        )
        for j in sorted({*scope.whole_trees(model, chosen)} - {*chosen}):
            raise ValueError(
                f"The joint {scope.name_of(model, 'joint', j)!r} moves with those in joints, so no "
                "model of them can leave it out. Add it."
            )
        scope.check_kinematics(model, chosen, {})
        scope.check_dynamics(model, chosen)
        tree = Tree.of(model, chosen)
        actuators, unknown = own_actuators(model, tree), np.full(len(tree), np.nan)
        bounds = _for_each_joint(disturbance, tree, "disturbance", may_be_zero=True)
        system = Mechanism(model, tree, actuators, bounds, unknown).as_simulated(frame_skip)
        compare(model, tree, actuators, system)
        return cls(
            copy.copy(model), tree, system, float(model.opt.timestep * frame_skip), tolerance
        )

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        dt: float,
        control: Literal["actuators", "velocity"] = "actuators",
        speed: ArrayLike | None = None,
        disturbance: ArrayLike = 0,
        *,
        joints: Sequence[str] | None = None,
        tolerance: float | None = None,
    ) -> Robot:
        """The robot of an MJCF or URDF file, in continuous time.

        Args:
            path: The file.
            dt: The time for which each action is held, in seconds.
            control: With "actuators" the inputs are an MJCF's own, or torques within a URDF's
                effort limits. With "velocity" they are the joints' speeds.
            speed: The greatest speed, for all joints or for each. By default, a URDF's own. With
                "velocity" it limits the inputs, and otherwise it only sets the system's domain.
            disturbance: A bound on the force or torque that the model leaves out, for all joints or
                for each. With "velocity", it bounds the error in each joint's speed.
            joints: Their names. Those that are left out must be at the tips, like a gripper's. The
                constraints cover their shapes wherever they are, and the dynamics take them as
                held at zero. With "velocity", joints that mimic each other are left out by default.
            tolerance: As for `from_env`.

        Raises:
            DesignError: The file is damaged, a mesh is missing, or something is not modelled. The
                message names it.
        """
        if control not in ("actuators", "velocity"):
            raise ValueError(f'control must be "actuators" or "velocity", not {control!r}.')
        dt, by_velocity = positive(dt, "dt"), control == "velocity"
        file = files.load(path, needs_inertia=not by_velocity)
        model = file.model
        chosen = (
            scope.actuated_trees(model) if joints is None else scope.named_joints(model, joints)
        )
        if joints is None and by_velocity:
            chosen = scope.without_grippers(model, chosen, file.mimics)
        scope.check_kinematics(model, chosen, file.mimics)
        tree = Tree.of(model, chosen)
        bounds = _for_each_joint(disturbance, tree, "disturbance", may_be_zero=True)
        speeds = np.array([file.speeds.get(joint.name, np.nan) for joint in tree.joints])
        speeds = speeds if speed is None else _for_each_joint(speed, tree, "speed")
        if by_velocity:
            for j in np.flatnonzero(np.isnan(speeds)):
                raise ValueError(f"The file has no speed for {tree.joints[j].name!r}. Pass speed=.")
            return cls(model, tree, velocity_system(tree, speeds, bounds), dt, tolerance)
        scope.check_dynamics(model, chosen)
        actuators = efforts(model, tree) if file.is_urdf else own_actuators(model, tree)
        actuators = [each for each in actuators if each.joint is not None]
        system = Mechanism(model, tree, actuators, bounds, speeds).in_continuous_time()
        compare(model, tree, actuators, system)
        return cls(model, tree, system, dt, tolerance)

    def state(self, env: Any) -> Array:
        """The robot's state in a MuJoCo environment, or a row for each in a vector environment.

        Pass this method to a wrapper as `state=`.
        """
        if hasattr(inner := env.unwrapped, "get_attr"):
            return np.array([self._state_in(data) for data in inner.get_attr("data")])
        return self._state_in(getattr(inner, "data", None))

    def _state_in(self, data: Any) -> Array:
        if not isinstance(data, mujoco.MjData):
            raise TypeError(
                "Robot.state reads a MuJoCo environment. For any other, pass as state= your own "
                f"function that returns {self.system.states}."
            )
        if self.system.step:
            return np.concatenate([data.qpos[self._addresses[0]], data.qvel[self._addresses[1]]])
        # The environment may have put the file's robot in a larger scene.
        joints = [data.joint(name) for name in self.joints]
        speeds = [joint.qvel for joint in joints] if self._has_speeds else []
        return np.concatenate([joint.qpos for joint in joints] + speeds)

    def position(self, name: str, offset: ArrayLike = (0, 0, 0)) -> StateFunction:
        """A function from the state to a point in the world, for constraints of your own.

        Args:
            name: A body, a URDF's link, or a site.
            offset: The point, in that frame.
        """
        if name not in self._frames:
            raise ValueError(f"The robot has no body or site {name!r}. It has {[*self._frames]}.")
        frame, x = self._frames[name], self._symbols()
        point = frame.of(real_array(offset, "offset", (3,), finite=True)).tolist()
        entries = Pose(self._tree, x).point(point, frame.joint, WORLD)
        return traced("position", [x], ca.vertcat(*map(ca.SX, entries)))

    def joint_limits(self) -> Constraints:
        """Constraints that keep each joint off its stops, and out of their margins."""
        x, found = self._symbols(), {}
        for joint in self._tree.joints:
            if np.isinf(joint.low):
                continue
            q, low, high = x[joint.index], joint.low, joint.high
            found[f"{joint.name} lower stop"] = q - low
            found[f"{joint.name} upper stop"] = high - q
            if self._stage_time:  # RK4 also looks at the stops from half a step ahead
                ahead = q + self._stage_time * x[len(self._tree) + joint.index]
                found[f"{joint.name} lower stop, half a step ahead"] = ahead - low
                found[f"{joint.name} upper stop, half a step ahead"] = high - ahead
        return {name: traced("b", [x], b, ()) for name, b in found.items()}

    def speed_limits(self, limit: ArrayLike) -> Constraints:
        """Constraints that keep the joints' speeds within ± `limit`, for all joints or for each."""
        if not self._has_speeds:
            raise ValueError(
                'With control="velocity" the speeds are the inputs. Limit them with '
                "from_file(speed=...)."
            )
        x, found = self._symbols(), {}
        limits = _for_each_joint(limit, self._tree, "limit").tolist()
        for name, speed, most in zip(
            self.joints, ca.vertsplit(x)[len(limits) :], limits, strict=True
        ):
            found[f"{name} lower speed limit"] = speed + most
            found[f"{name} upper speed limit"] = most - speed
        return {name: traced("b", [x], b, ()) for name, b in found.items()}

    def above(self, height: float, *, links: Sequence[str] | None = None) -> Constraints:
        """Constraints that keep the links above a horizontal plane.

        Args:
            height: The plane's z.
            links: Their names. By default all, except those whose height no joint can change.
        """
        level = float(real_array(height, "height", (), finite=True))
        return {**self._clearances.above(level, links)}

    def clear_of(
        self,
        centre: ArrayLike | Callable[[Any], Any],
        radius: float,
        *,
        links: Sequence[str] | None = None,
    ) -> Constraints:
        """Constraints that keep the links out of a ball.

        Args:
            centre: Its x, y and z, or a function from the system's parameters `p` to those.
            radius: Its radius.
            links: Their names. By default all, except those that no joint moves.
        """
        radius = not_negative(radius, "radius")
        if not callable(centre):
            point = real_array(centre, "centre", (3,), finite=True)
            return {**self._clearances.clear_of(point, radius, links)}
        self._balls += 1  # a function has no name by which to tell this ball from the next
        found = self._clearances.clear_of_any(radius, links, f"ball {self._balls}")
        centre = _as_it_is_now(centre)
        return {name: _with_centre(b, centre) for name, b in found.items()}

    def self_collision(self, *, links: Sequence[str] | None = None) -> Constraints:
        """Constraints that keep the links apart from each other.

        They leave out a link and its parent, links that touch in every pose, and the pairs that
        an MJCF excludes.

        Args:
            links: Their names. A pair counts if both are among them. By default, all.
        """
        return {**self._clearances.between_links(links)}

    def spheres(self, x: ArrayLike) -> dict[str, Array]:
        """For each link, the spheres that enclose it at the state x, as rows (x, y, z, radius)."""
        return {
            name: fit.rows for name, (_, fit) in self._clearances.at(self._positions(x)).items()
        }

    def plot(self, x: ArrayLike | None = None) -> Figure:
        """A matplotlib figure of the links within their spheres, from three sides.

        Args:
            x: The state. By default, each joint is in the middle of its range.
        """
        q = self._tree.travel(0.0).mean(axis=0) if x is None else self._positions(x)
        return draw(self._clearances.at(q))

    @cached_property
    def _clearances(self) -> Clearances:
        links = links_of(self._model, self._tree)
        return Clearances(self._tree, links, self._symbols(), self._tolerance)

    def _positions(self, x: ArrayLike) -> Array:
        return real_array(x, "x", (len(self.system.states),), finite=True)[: len(self._tree)]

    def _symbols(self) -> ca.SX:
        return ca.SX.sym("x", len(self.system.states))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_clearances"}

    def __deepcopy__(self, _: Any) -> Robot:
        return self

    def __repr__(self) -> str:
        return f"<Robot with the joints {self.joints}, dt={self.dt:g}>"


def _for_each_joint(given: ArrayLike, tree: Tree, name: str, may_be_zero: bool = False) -> Array:
    values = real_array(given, name, (), (len(tree),), finite=True)
    if (values < 0).any() or not (may_be_zero or values.all()):
        least = "0 or more" if may_be_zero else "positive"
        raise ValueError(f"{name} must be {least}, not {values.tolist()}.")
    return values * np.ones(len(tree))


def _with_centre(clearance: StateFunction, centre: Callable[[Any], Any]) -> StateFunction:
    def b(x: Any, p: Any) -> Any:
        if len(point := np.hstack([*centre(p)])) != 3:
            raise ValueError(f"a ball's centre has {len(point)} entries, and needs 3")
        return clearance(np.concatenate([x, point]))

    return b


def _as_it_is_now(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Otherwise the balls that a loop makes would all read its variable's last value."""
    if not isinstance(function, FunctionType):
        return function
    cells = tuple(CellType(cell.cell_contents) for cell in function.__closure__ or ())
    names = dict(function.__globals__)
    bound = FunctionType(function.__code__, names, None, function.__defaults__, cells)
    bound.__kwdefaults__ = function.__kwdefaults__
    return bound
