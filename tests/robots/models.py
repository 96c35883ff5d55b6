"""Generated MJCF trees, and a small environment for any MJCF."""

from pathlib import Path

import gymnasium as gym
import mujoco
import numpy as np
import pybullet_data

RANDOM = np.random.default_rng(0)  # which starts afresh in each test
DATA = Path(pybullet_data.getDataPath())
IIWA, PANDA = DATA / "kuka_iiwa/model.urdf", DATA / "franka_panda/panda.urdf"


class Simulation(gym.Env):
    def __init__(self, xml, frame_skip=1):
        self.model = mujoco.MjModel.from_xml_string(xml)
        self.data, self.frame_skip = mujoco.MjData(self.model), frame_skip


def words(values):
    return " ".join(map(repr, np.ravel(values).tolist()))


def random_tree(seed, integrator="Euler", bodies=5, friction=0):
    """Branches, offset and slanted joints, bodies with none or several, and each actuator."""
    random, joints = np.random.default_rng(seed), []

    def joint():
        joints.append(name := f"j{len(joints)}")
        axis = random.normal(size=3) if random.random() < 0.6 else np.eye(3)[random.integers(3)]
        return (
            f'<joint name="{name}" type="{random.choice(["hinge", "hinge", "slide"])}" '
            f'axis="{words(axis)}" pos="{words(random.normal(0, 0.1, 3))}" range="-1 1.5" '
            f'ref="{random.choice([0, 0.3])}" springref="0.2" stiffness="{random.choice([0, 4])}" '
            f'damping="{random.choice([0, 0.7])}" armature="{random.uniform(0.01, 0.1)}" '
            f'frictionloss="{friction}" actuatorfrcrange="{random.choice(["-1 2", "-99 99"])}"/>'
        )

    def geom():
        kind = random.choice(["sphere", "capsule", "box", "cylinder", "ellipsoid"])
        return (
            f'<geom type="{kind}" size="{words(random.uniform(0.03, 0.12, 3))}" '
            f'pos="{words(random.normal(0, 0.05, 3))}" quat="{words(random.normal(size=4))}"/>'
        )

    parents = [-1, *(random.integers(max(i - 2, 0), i) for i in range(1, bodies))]

    def body(i):
        own = "".join(joint() for _ in range(random.choice([0, 1, 1, 2, 3]) if i else 1))
        children = "".join(body(k) for k in range(bodies) if parents[k] == i)
        return (
            f'<body name="b{i}" pos="{words(random.normal(0, 0.25, 3))}" '
            f'quat="{words(random.normal(size=4))}" gravcomp="{seed % 2 * random.random()}">'
            f'{own}{geom()}<site name="s{i}" pos="0.1 0 0.2" quat="1 2 3 4"/>{children}</body>'
        )

    tree = body(0)
    kinds = [
        'motor gear="-3"',
        'motor forcerange="-0.4 0.6" damping="0.1" armature="0.01" gear="2"',
        'position kp="5" kv="0.4" gear="1.5" forcerange="-3 3"',
        'velocity kv="0.8"',
    ]
    driven = [joints[0], *random.choice(joints, len(joints))]
    actuators = "".join(
        f'<{kinds[(k + seed) % 4]} joint="{name}" ctrlrange="-1 1"/>'
        for k, name in enumerate(driven)
    )
    return (
        f'<mujoco><compiler angle="radian"/><option integrator="{integrator}" timestep="0.005" '
        f'gravity="0.5 -1 -9"><flag contact="disable" limit="disable"/></option>'
        f"<worldbody>{tree}</worldbody><actuator>{actuators}</actuator></mujoco>"
    )


def pendulum(option="", joint="", body="", world="", rest="", actuator=None):
    actuator = actuator or '<motor name="drive" joint="shoulder" ctrlrange="-1 1"/>'
    return f"""<mujoco><compiler angle="radian"/><option {option}/><worldbody>{world}
        <body name="upper"><joint name="shoulder" axis="0 1 0" {joint}/>
          <geom type="capsule" fromto="0 0 0 0.3 0 0" size="0.02"/><site name="top"/>
          <body name="lower" pos="0.3 0 0"><joint name="elbow" axis="0 1 0"/><site name="end"/>
            <geom type="capsule" fromto="0 0 0 0.3 0 0" size="0.02"/>{body}</body></body>
        </worldbody><actuator>{actuator}</actuator>{rest}</mujoco>"""
