"""Runs a random model's filter in a loop with noise, delay, and known and uncertain parameters."""

import warnings
import zlib
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drcbf_gym import Bounds, SafetyFilter, Shield
from scripts.fuzzer.models import Model, _names
from scripts.fuzzer.soundness import _persists, _proposals, _states, disturbances_for, rates_of

_RUNS, _STEPS, _SUBSTEPS = 6, 25, 8


@dataclass(frozen=True)
class Loop:
    """An uncertain mass divides the inputs. A known parameter scales them, and another shifts b."""

    model: Model
    noise: Bounds | None = None
    delay: int = 0
    spread: float = 0.0  # of the mass
    has_parameters: bool = False

    @classmethod
    def drawn(cls, model):
        random = np.random.default_rng(zlib.crc32(repr(model).encode()))
        ends = random.choice([0, 0.003, 0.03], (2, model.size)) * [[-1], [1]]
        noise = Bounds(*ends) if random.random() < 0.7 else None
        return cls(model, noise, int(random.choice([0, 1, 3])), random.choice([0, 0.2]), True)

    @cached_property
    def system(self):
        if not self.has_parameters:
            return self.model.system()
        matrix = self.model.plain["input_matrix"]
        return self.model.system().replace(
            input_matrix=lambda x, p: [[g * p.power[0] / p.mass[0] for g in r] for r in matrix(x)],
            parameters={"power": Bounds([0.9], [0.9]), "shift": Bounds([-0.1], [0.1])},
            uncertain={"mass": Bounds([1 - self.spread], [1 + self.spread])},
        )

    def plant(self, random):
        factor = (0.9 if self.has_parameters else 1) / (1 + self.spread * random.choice([-1, 1]))
        return lambda x, u, d: rates_of(self.model, x, factor * u.astype(float), d)

    def error(self, random):
        if self.noise is None:
            return 0.0
        return np.where(random.random(len(self.noise)) < 0.5, self.noise.low, self.noise.high)


def check_loop(model):
    """Raises AssertionError at a false guarantee. Returns counts of what was checked."""
    loop, b = Loop.drawn(model), model.plain["b"]
    if not np.isfinite(model.inputs).all():
        return Counter(refused=1)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            names = _names() | {"b": lambda x, p: b(x) - p.shift[0]}
            options = {"tight": model.tight, "noise": loop.noise, "delay": loop.delay}
            dt = min(model.dt, 0.1)
            safety = SafetyFilter(loop.system, eval(model.barrier, names), dt, **options)
        except ValueError:
            return Counter(refused=1)
        random, steps = np.random.default_rng(0), 0
        x, given = _states(model, random), {"power": 0.9, "shift": 0.0}
        for run, start in enumerate(x[safety.contains(x, given)][:_RUNS]):

            def depth(finer=1, start=start, run=run):
                return _run(loop, safety, start, run, finer)[0]

            least, count = _run(loop, safety, start, run, 1)
            steps += count
            assert least >= 0 or not _persists(depth, 12), f"{loop}: from {start.tolist()}"
    return Counter(models=1, models_with_guarantees=int(steps > 0), guaranteed_steps=steps)


def _run(loop, safety, x, run, finer):
    """The least b in any step that the shield guaranteed beforehand, and how many it did."""
    model, random = loop.model, np.random.default_rng(run)
    shield, rates, low_and_high = Shield(safety), loop.plant(random), np.array(model.inputs).T
    given, (proposal,) = {"power": 0.9, "shift": 0.0}, _proposals(model, 1, random)
    pending, measured = [np.clip(0, *low_and_high)] * loop.delay, x + loop.error(random)
    shield.reset(measured, parameters=given)
    least, count, h = np.inf, 0, safety.dt / (_SUBSTEPS * finer)
    for k, d in enumerate(disturbances_for(loop.system, _STEPS, random)):
        given["shift"] = random.choice([-0.1, 0.1]) if k % 10 == 9 else given["shift"]
        u, _, guaranteed = shield(measured, proposal, parameters=given)
        u, *pending = *pending, np.clip(u.astype(np.float32), *low_and_high)
        for part in range(_SUBSTEPS * finer):
            now = d[2 * part // (_SUBSTEPS * finer)]
            x = x + h * rates(x + h / 2 * rates(x, u, now), u, now)
            if not np.abs(x).max() < 1e6:
                return least, count
            if guaranteed:
                least = np.fmin(least, model.plain["b"](x) - given["shift"])
        measured, count = x + loop.error(random), count + guaranteed
    return least, count
