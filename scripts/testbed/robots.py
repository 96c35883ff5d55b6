"""The examples of examples/robots, each with its simulator as the judge of a violation."""

import copy
import runpy
from pathlib import Path

import casadi as ca
import gymnasium as gym
import mujoco
import numpy as np

FOLDER = Path(__file__).resolve().parents[2] / "examples" / "robots"
IN_PYBULLET = "iiwa", "panda"
NAMES = "inverted_pendulum", "reacher", "double_pendulum", "pusher", *IN_PYBULLET, "torque_arm"


def load(name):
    """The example's variables. `env` is filtered, and `judge` is the same env with no filter."""
    if name in IN_PYBULLET:
        names = runpy.run_path(str(FOLDER / "pybullet_arm.py"))
        names["env"] = env = names["filtered"](name)
        names["judge"] = env.env = BulletJudge(env.env)
    else:
        names = runpy.run_path(str(FOLDER / f"{name}.py"))
        names["judge"] = names["env"].env = MujocoJudge(names["plain"], RULES[name](names))
    return names


class MujocoJudge(gym.Wrapper):
    """Replays each step on a copy, one physics step at a time, and adds two flags to the info.

    `violation` is for a joint's stop, or for what `is_broken` finds. `contact` is for any contact
    of an actuated tree.
    """

    def __init__(self, env, is_broken):
        super().__init__(env)
        self._model, self._is_broken = env.unwrapped.model, is_broken
        self._copy = copy.copy(env.unwrapped.data)
        driven = self._model.jnt_bodyid[self._model.actuator_trnid[:, 0]]
        self._is_robot = np.isin(self._model.body_rootid, self._model.body_rootid[driven])

    def step(self, action):
        model, data, violation, contact = self._model, self._copy, False, False
        mujoco.mj_copyData(data, model, self.unwrapped.data)
        data.ctrl = action
        mujoco.mj_forward(model, data)
        contact |= self._touches()
        for _ in range(self.unwrapped.frame_skip):
            mujoco.mj_step(model, data)
            mujoco.mj_forward(model, data)
            stops = data.efc_id[data.efc_type == int(mujoco.mjtConstraint.mjCNSTR_LIMIT_JOINT)]
            violation |= self._is_robot[model.jnt_bodyid[stops]].any()
            violation |= self._is_broken(model, data)
            contact |= self._touches()
        observation, reward, terminated, truncated, info = self.env.step(action)
        info |= {"violation": bool(violation or terminated), "contact": bool(contact)}
        return observation, reward, terminated, truncated, info

    def _touches(self):
        return self._is_robot[self._model.geom_bodyid[self._copy.contact.geom]].any()


class BulletJudge(gym.Wrapper):
    """By PyBullet's closest points and joint ranges. A link and its parent do not count."""

    def __init__(self, env):
        super().__init__(env)
        bullet, arm = env.bullet, env.arm
        joints = [bullet.getJointInfo(arm, j) for j in range(bullet.getNumJoints(arm))]
        self._low, self._high = np.array([joint[8:10] for joint in joints[:7]]).T
        shaped = [k for k in range(-1, len(joints)) if bullet.getCollisionShapeData(arm, k)]
        self._moving = shaped[1:]
        self._pairs = [(a, b) for a in shaped for b in shaped if min(b, 6) - min(a, 6) > 1]
        plane = bullet.createCollisionShape(bullet.GEOM_BOX, halfExtents=[5, 5, 1])
        floor = bullet.createMultiBody(0, plane, basePosition=[0, 0, -1])
        self._obstacles = [floor, *env.ball_bodies]
        for body in self._obstacles:  # so that nothing but the filter holds the arm back
            bullet.setCollisionFilterGroupMask(body, -1, 0, 0)

    def step(self, action):
        *result, info = self.env.step(action)
        scene, q = self.unwrapped, self.unwrapped.angles()
        closest = scene.bullet.getClosestPoints
        points = [p for body in self._obstacles for p in closest(scene.arm, body, 0) if p[3] >= 0]
        points += [p for pair in self._pairs for p in closest(scene.arm, scene.arm, 0, *pair)]
        contact = any(point[8] < 0 for point in points)
        is_stopped = ((q <= self._low) | (q >= self._high)).any()
        return *result, info | {"violation": bool(contact or is_stopped), "contact": contact}


def _pendulum(names):
    most = names["MAX_POSITION"], names["MAX_ANGLE"]
    return lambda model, data: (np.abs(data.qpos) > most).any()


def _reacher(names):
    def is_broken(model, data):
        distance = np.linalg.norm(data.body("fingertip").xpos[:2] - names["DISC_CENTRE"])
        return distance < names["DISC_RADIUS"] or np.abs(data.qvel[:2]).max() > names["MAX_SPEED"]

    return is_broken


def _pusher(names):
    model = names["plain"].unwrapped.model
    table, base = model.geom("table").id, model.body("r_shoulder_pan_link").id
    arm = np.flatnonzero(
        (model.body_rootid[model.geom_bodyid] == base) & (model.geom_bodyid != base)
    )

    def is_broken(model, data):
        gap = min(mujoco.mj_geomDistance(model, data, table, geom, 1, None) for geom in arm)
        return gap < 0 or np.abs(data.qvel[:7]).max() > names["MAX_SPEED"]

    return is_broken


def _torque_arm(names):
    return lambda model, data: data.ncon > 0 or np.abs(data.qvel).max() > names["MAX_SPEED"]


RULES = {
    "inverted_pendulum": _pendulum,
    "reacher": _reacher,
    "double_pendulum": lambda _: lambda model, data: data.site("tip").xpos[2] <= 1,
    "pusher": _pusher,
    "torque_arm": _torque_arm,
}


class Attacker:
    """Every so often it picks a constraint, and then drives it down with full inputs.

    Some of the time it holds a random corner of the inputs instead, or chatters between corners.
    """

    def __init__(self, env, seed):
        self._env, self._random = env, np.random.default_rng(seed)
        system = env.safety_filter.system
        size, whole = len(system.states), system.extended
        z, u = ca.SX.sym("z", len(whole.states)), ca.SX.sym("u", system.input_size)
        effect = ca.SX.eye(z.numel())[:, :size]
        if whole.step:
            effect = ca.jacobian(whole.step.symbolic(ca.vertcat(z, u)), u)
        self._effect = ca.Function("effect", [z], [ca.substitute(effect, u, ca.SX.zeros(u.shape))])
        self._constraints = [b.symbolic for _, b in env.safety_filter.constraint_functions]
        self._slopes, self._steps_left = {}, 0

    def __call__(self):
        random, space = self._random, self._env.action_space
        if self._steps_left == 0:
            self._steps_left, self._mode = random.integers(5, 60), random.random()
            self._target = int(random.integers(len(self._constraints)))
            self._signs = random.choice([-1, 1], space.shape)
        self._steps_left -= 1
        if self._mode < 0.1:
            self._signs = random.choice([-1, 1], space.shape)
        elif self._mode > 0.35:
            if self._target not in self._slopes:
                self._slopes[self._target] = self._constraints[self._target].jacobian()
            z = self._env._adapter.filter_state(self._env.env)
            slope = (self._slopes[self._target](z, 0) @ self._effect(z)).full().ravel()
            self._signs = np.where(np.abs(slope) > 1e-12, -np.sign(slope), self._signs)
        return np.where(self._signs > 0, space.high, space.low)


def attack(names, steps, seed, is_filtered=True):
    """Counts over that many steps of the attacker, who also pushes as hard as the model allows."""
    env = names["env"] if is_filtered else names["judge"]
    attacker, random = Attacker(names["env"], seed), np.random.default_rng(seed)
    counts = dict.fromkeys(["steps", "violations", "unguaranteed", "alarms", "contacts"], 0)
    counts |= {"guaranteed_violations": 0, "alarms_with_no_contact": 0}
    is_over, bound = True, names.get("DISTURBANCE", 0)
    for step in range(steps):
        if is_over or step % 250 == 0:
            env.reset(seed=int(random.integers(2**31)))
        action = attacker()
        if bound:
            env.unwrapped.data.qfrc_applied[: len(action)] = bound * np.sign(action)
        _, _, terminated, truncated, info = env.step(action)
        is_over, alarm, guaranteed = (
            terminated or truncated,
            info.get("alarm"),
            info.get("guaranteed"),
        )
        found = [True, info["violation"], not guaranteed, alarm, info["contact"]]
        found += [guaranteed and info["violation"], alarm and not info["contact"]]
        counts = {key: n + bool(each) for (key, n), each in zip(counts.items(), found, strict=True)}
    return counts
