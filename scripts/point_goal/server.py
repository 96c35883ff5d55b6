"""Serves a SafetyPointGoal task over a pipe, from a Python that has Safety-Gymnasium and its pins.

Its first argument is the task's id.
A request is three doubles: a seed to reset with, or else −1 and an action.
"""

import os
import signal
import sys

replies = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)  # whatever the simulator prints must not get into a reply
for each in (signal.SIGINT, signal.SIGTERM):  # it ends with its pipe, once the trainer has saved
    signal.signal(each, signal.SIG_IGN)

import mujoco  # noqa: E402
import numpy as np  # noqa: E402
import safety_gymnasium  # noqa: E402
import xmltodict  # noqa: E402


def drop_textures():
    """Loading them is nearly all of a reset's time, and only a picture shows them."""
    unparse = xmltodict.unparse

    def plain(document):
        assets, blank = document["mujoco"]["asset"], {"@builtin": "flat", "@width": 2, "@height": 2}
        assets["texture"] = [
            {key: each[key] for key in ("@name", "@type") if key in each} | blank
            for each in assets["texture"]
        ]
        return unparse(document)

    xmltodict.unparse = plain


def robot(task):
    motion, body, turned = np.zeros(6), task.model.body("agent").id, task.agent.mat
    mujoco.mj_objectVelocity(task.model, task.data, mujoco.mjtObj.mjOBJ_XBODY, body, motion, 0)
    return [*task.agent.pos[:2], *motion[3:5], np.arctan2(turned[1, 0], turned[0, 0]), motion[2]]


def main():
    if "--textures" not in sys.argv:
        drop_textures()
    env = safety_gymnasium.make(sys.argv[1])
    task = env.unwrapped.task
    while request := sys.stdin.buffer.read(24):
        seed, *action = np.frombuffer(request)
        if seed >= 0:
            observation, outcome = env.reset(seed=int(seed))[0], [0] * 4
            discs = np.array([*task.hazards.pos, *task.vases.pos])[:, :2].ravel()
        else:
            observation, *outcome, _ = env.step(np.array(action))
        replies.write(np.concatenate([observation, outcome, robot(task), discs]).tobytes())
        replies.flush()


if __name__ == "__main__":
    main()
