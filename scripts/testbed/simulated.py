"""Any system as an environment, simulated finely and with no help from the filter."""

import casadi as ca
import gymnasium as gym
import numpy as np

from drcbf_gym import SafetyTask
from drcbf_gym.envs import Channel
from drcbf_gym.trusted.model.system import Equations

SUBSTEPS = 8


class Simulated(gym.Env):
    """The disturbance is at a corner of its box, and now and then flips within a step.

    So are the noise and the uncertain parameters. The noise and the delay are the filter's, unless
    others are given. Each reset draws the known parameters, less those in `parameters`.
    """

    def __init__(self, safety, starts, length=200, parameters=None, **own):
        self._noise, self._delay = own.get("noise", safety.noise), own.get("delay", safety.delay)
        self._fixed, self._error = parameters or {}, None
        self._safety, self._starts, self._length, self.dt = safety, starts, length, safety.dt
        system, self._inputs = safety.system, getattr(safety, "actions", None)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (len(system.states),), np.float64)
        self.action_space = gym.spaces.Box(-1, 1, (system.input_size,), np.float32)
        if self._inputs is not None:
            self.action_space = gym.spaces.Discrete(len(self._inputs))
        equations, self._aim = Equations(system), None
        x, d = equations.x, ca.SX.sym("d", equations.h.size2())
        rate = ca.Function(
            "rate", [x, ca.vertcat(equations.u, d)], [equations.rate + equations.h @ d]
        )
        self._count = system.substeps if system.step else SUBSTEPS
        self._advance = (rate if system.step else ca.simpleRK(rate, 2, 4)).mapaccum(self._count)
        # Of one substep. A constraint on the input holds at its start, and in continuous time at
        # its end too.
        start, u = ca.SX.sym("start", x.numel()), equations.u
        values = [b.symbolic(x) for _, b in safety.constraint_functions]
        for state in [start] if system.step else [start, x]:
            values += [b.symbolic(ca.vertcat(state, u)) for _, b in safety.input_constraints]
        self._least = ca.Function("least", [start, x, u], [ca.mmin(ca.vertcat(*values))])

    def safety_task(self):
        channels = {"gust": Channel(self._drive)} if self._safety.system.disturbances else {}
        channels["noise"] = Channel(lambda error: setattr(self, "_error", error), kind="noise")
        channels["hidden"] = Channel(lambda each: setattr(self, "hidden", each), kind="uncertain")
        filters = {"designed": lambda: self._safety}
        return SafetyTask(filters, "measured", channels=channels, parameters="parameters")

    @property
    def measured(self):
        return self.state + self._offset

    def _measure(self, given=None):
        self._offset = 0.0
        if self._noise:
            self._offset = self._corner(self._noise) * (1 - 1e-9) if given is None else given

    def _corner(self, box):
        return np.where(self.np_random.random(len(box)) < 0.5, box.low, box.high)

    def _drive(self, values):
        self._aim = np.array(values)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self._steps = self.np_random.uniform(self._starts.low, self._starts.high), 0
        system, draw = self._safety.system, self.np_random.uniform
        self.hidden = [value for box in system.uncertain.values() for value in self._corner(box)]
        self.parameters = {
            k: draw(v.low, v.high) for k, v in system.parameters.items()
        } | self._fixed
        self._queue = [np.clip(0, system.inputs.low, system.inputs.high)] * self._delay
        self._measure()
        return self.measured, {}

    def step(self, action):
        system, random = self._safety.system, self.np_random
        low, high = system.inputs.low, system.inputs.high
        if self._inputs is None:
            u = low + (np.clip(action, -1, 1).astype(float) + 1) / 2 * (high - low)
        else:
            u = self._inputs[action]
        u, *self._queue = *self._queue, u
        d = np.zeros((self._count, 1))
        if (box := system.disturbances) is not None:
            if self._steps % 50 == 0:
                self._gust = np.where(random.random(len(box)) < 0.5, box.low, box.high)
            d = self._gust if self._aim is None else self._aim
            d = np.where(random.random((self._count, 1)) < 0.05, box.low + box.high - d, d)
        signals = np.hstack([np.tile(u, (self._count, 1)), d]).T
        whole = np.hstack([self.state, self.hidden, *self.parameters.values()])
        path = self._advance(whole, signals, *[self.dt / SUBSTEPS] * (not system.step))
        ends = path.full()
        starts = np.column_stack([whole, ends[:, :-1]])
        margin = float(self._least(starts, path, u).full().min())
        self.state = ends[: len(self.state), -1]
        self._steps += 1
        info = {"margin": margin, "cost": float(not margin >= 0)}
        self._measure(self._error)
        return self.measured, float(self.state[0]), False, self._steps >= self._length, info
