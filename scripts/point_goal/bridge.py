"""A level of SafetyPointGoal as an environment of this Python, alone or behind a filter."""

import subprocess
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.wrappers import TransformAction

from drcbf_gym.wrappers import DRCBFWrapper

from . import robot
from .baselines import ScriptedShield

HELD_OUT = range(1000)  # seeds with which no unseeded reset starts
_SIZES = 60, 4, 6  # in a reply: the observation, the outcome and the robot. The discs follow.


class PointGoal(gym.Env):
    """Its step returns the benchmark's own six values. `python` has Safety-Gymnasium."""

    dt = robot.DT

    def __init__(self, python, level, *flags):
        self.level, self._reply_bytes = level, 8 * (sum(_SIZES) + 2 * level.discs)
        self.observation_space = Box(-np.inf, np.inf, (_SIZES[0],), np.float64)
        # The actuator clips the thrust, so these are all the actions that differ.
        self.action_space = Box(robot.INPUTS.low, robot.INPUTS.high, dtype=np.float64)
        command = [python, "-O", Path(__file__).with_name("server.py"), level.task, *flags]
        self._log, pipe = tempfile.TemporaryFile(), subprocess.PIPE  # noqa: SIM115
        self._server = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=self._log)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        seed = self.np_random.integers(len(HELD_OUT), 2**31) if seed is None else seed
        return self._ask(seed, 0, 0)[0], {}

    def step(self, action):
        observation, (reward, cost, terminated, truncated) = self._ask(-1, *action)
        info = {"task_reward": reward}  # so that a run's summary has the return before any price
        return observation, reward, cost, bool(terminated), bool(truncated), info

    def close(self):
        if self._server.returncode is None:
            self._server.communicate()
        self._log.close()

    def _ask(self, *request):
        try:
            self._server.stdin.write(np.array(request, np.float64).tobytes())
            self._server.stdin.flush()
            reply = self._server.stdout.read(self._reply_bytes)
        except BrokenPipeError:
            reply = b""
        if len(reply) < self._reply_bytes:
            self._server.communicate()
            self._log.seek(0)
            cause = self._log.read().decode().strip().rpartition("\n")[2]
            self.close()
            raise OSError(f"The simulator stopped ({cause}). Check --python.")
        observation, outcome, body, self.discs = np.split(np.frombuffer(reply), np.cumsum(_SIZES))
        self.state = robot.state_of(body[:2], body[2:4], *body[4:])
        return observation.copy(), outcome.tolist()


class FiveValues(gym.Wrapper):
    def step(self, action):
        observation, reward, cost, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, info | {"cost": cost}


def guarded(env, guard, penalty=0.0):
    """`guard` is a filter, "scripted" or "none". Actions are then the benchmark's, in ±1."""
    if guard == "none":
        env = FiveValues(env)
    elif guard == "scripted":
        env = ScriptedShield(FiveValues(env), penalty)
    else:
        env = DRCBFWrapper(
            env,
            safety_filter=guard,
            state=lambda env: env.unwrapped.state,
            parameters=lambda env: {"discs": env.unwrapped.discs},
            penalty=penalty,
        )
    limits = robot.INPUTS
    return TransformAction(env, lambda a: np.clip(a, limits.low, limits.high), Box(-1, 1, (2,)))
