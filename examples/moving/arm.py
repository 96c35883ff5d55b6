"""A torque-driven arm in MuJoCo that works beside a person's hand, and stops before any contact.

The arm and the hand are in arm.xml. No equation is written by hand.
"""

from pathlib import Path

import gymnasium as gym
import mujoco
import numpy as np

from drcbf_gym import Bounds, Moving, design, unless_at_rest
from drcbf_gym.robots import Robot
from drcbf_gym.wrappers import DRCBFWrapper

MAX_SPEED = 2.0  # rad/s, of each joint
AT_REST = 0.1  # rad/s. The disturbance alone can move the held arm at about 0.06.
DISTURBANCE = 0.1  # N m, at each joint
HAND_SPEED = 1.6  # m/s
ROOM = Bounds([-2.5, -2.5, 0], [2.5, 2.5, 2.5])  # m, where the hand may be
STATIONS = np.array([[-0.9, -0.5, 0.9], [0.9, -0.9, 1.5]])  # rad, the poses between which it works


class Workcell(gym.Env):
    """It stands for your own environment. MuJoCo measures the gap after every physics step.

    The hand darts at the nearest point of the arm, touches it, withdraws, and comes again from
    another side. Given a `distance`, it follows the arm at that distance instead.
    """

    action_space = gym.spaces.Box(-1, 1, (3,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (12,), np.float64)
    frame_skip, dt, max_steps = 4, 0.02, 500

    def __init__(self, distance=None):
        self.model = mujoco.MjModel.from_xml_path(str(Path(__file__).with_name("arm.xml")))
        self.data, self.distance = mujoco.MjData(self.model), distance
        self.hand_id = self.model.geom("hand").id
        self.link_ids = [self.model.geom(name).id for name in ("column", "upper arm", "forearm")]

    def observe(self):
        return np.concatenate([self.data.qpos, self.data.qvel, self.station, self.hand()])

    def hand(self):
        return self.data.mocap_pos[0].copy()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        mujoco.mj_resetData(self.model, self.data)
        self.data.qpos, self.data.mocap_pos[0] = STATIONS[0], self.somewhere_away()
        mujoco.mj_forward(self.model, self.data)
        self.steps, self.strokes, self.station, self.withdraws_to = 0, 0, STATIONS[1], None
        return self.observe(), {}

    def step(self, action):
        self.data.ctrl, speeds_in_contact = action, []
        gap, toward_arm = self.gap()
        for _ in range(self.frame_skip):
            self.move_hand(gap, toward_arm)
            mujoco.mj_step(self.model, self.data)
            mujoco.mj_kinematics(self.model, self.data)
            gap, toward_arm = self.gap()
            if gap < 0:
                speeds_in_contact.append(np.linalg.norm(self.data.qvel))

        has_arrived = np.abs(self.data.qpos - self.station).max() < 0.05
        self.steps, self.strokes = self.steps + 1, self.strokes + int(has_arrived)
        self.station = STATIONS[(self.strokes + 1) % 2]
        fastest = max(speeds_in_contact, default=0.0)
        info = {"cost": float(fastest > AT_REST), "gap": gap}
        info |= {"contact": bool(speeds_in_contact), "contact_speed": fastest}
        return self.observe(), float(has_arrived), False, self.steps >= self.max_steps, info

    def gap(self):
        """From the hand's surface to the arm's, and the direction in which that closes."""
        ends = np.zeros((len(self.link_ids), 6))
        gaps = [
            mujoco.mj_geomDistance(self.model, self.data, self.hand_id, link, 10, row)
            for link, row in zip(self.link_ids, ends, strict=True)
        ]
        toward_arm = ends[np.argmin(gaps), :3] - self.hand()
        return min(gaps), toward_arm / np.linalg.norm(toward_arm)

    def move_hand(self, gap, toward_arm):
        farthest = HAND_SPEED * self.model.opt.timestep
        if self.distance is None and self.withdraws_to is None and gap < -0.02:
            self.withdraws_to = self.somewhere_away()
        if self.withdraws_to is None:
            ahead = farthest if self.distance is None else gap - self.distance
            move = np.clip(ahead, -farthest, farthest) * toward_arm
        else:
            move = self.withdraws_to - self.hand()
            if (length := np.linalg.norm(move)) > farthest:
                move *= farthest / length
            else:
                self.withdraws_to = None
        self.data.mocap_pos[0] = np.clip(self.hand() + move, ROOM.low, ROOM.high)

    def somewhere_away(self):
        bearing, height = self.np_random.uniform([-2, 0.1], [2, 1.5])
        return np.array([2 * np.cos(bearing), 2 * np.sin(bearing), height])


cell = Workcell()
robot = Robot.from_env(cell, disturbance=DISTURBANCE)
clear = robot.clear_of(lambda p: p.hand, radius=cell.model.geom("hand").size[0])
constraints = robot.joint_limits() | robot.speed_limits(MAX_SPEED) | robot.above(0)
constraints |= unless_at_rest(clear, speed=lambda x: x[3:], below=AT_REST)
model = robot.system.replace(parameters={"hand": Moving(ROOM, speed=HAND_SPEED)})
safety = design(model, constraints, dt=robot.dt)


def filtered(cell):
    return DRCBFWrapper(
        cell,
        safety_filter=safety,
        state=robot.state,
        parameters=lambda env: {"hand": env.unwrapped.hand()},
    )


def work(cell):
    """Move to the next station at up to 1.8 rad/s, with no regard for the hand."""
    model, data = cell.model, cell.data
    speeds = np.clip(8 * (cell.station - data.qpos), -1.8, 1.8)
    torques = np.zeros(3)
    mujoco.mj_mulM(model, data, torques, 20 * (speeds - data.qvel))
    shares = (torques + data.qfrc_bias) / model.actuator_gear[:, 0]
    return np.clip(shares, -1, 1).astype(np.float32)


def main():
    """Work for ten seconds beside a hand that keeps a metre away, and one that darts in."""
    print(safety)
    for name, env in (
        ("A metre away", filtered(Workcell(distance=1.0))),
        ("Darting in", filtered(Workcell())),
        ("Darting in, with no filter", Workcell()),
    ):
        env.reset(seed=0)
        costs = sum(env.step(work(env.unwrapped))[4]["cost"] for _ in range(Workcell.max_steps))
        strokes = env.unwrapped.strokes
        print(f"{name}: {strokes} strokes, and {costs:.0f} steps with a contact in motion")


if __name__ == "__main__":
    main()
