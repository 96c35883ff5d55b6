"""The adversary: a greedy descent of the margin within an episode, and a search across episodes.

An attack is a cycle of phases, set by a few genes. In each, the action is  greed · downhill + bias,
clipped to its limits, while the disturbance pushes and chases as hard as the phase says. Negative
values retreat, which is how a run-up or a lure comes about.

A search opens with one generation of stock attacks, and refines the best by CMA-ES. It then makes
way for a fresh one, since restarts find more than one long search, and can run side by side.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import cycle
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from gymnasium.spaces import Box, Discrete

from drcbf_gym.envs import Attack, Channel
from drcbf_gym.filters import Ball, Bounds, Filter
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.chain import first_driven
from drcbf_gym.trusted.model.parameters import ends_of
from drcbf_gym.trusted.model.system import Equations, input_limits
from drcbf_gym.trusted.native.program import Program

_TINY = 1e-12


class BarrierGradients:
    """Which way the input and the disturbance lower each constraint.

    Only b and the plant's equations are read, never a gain or a margin, so every method meets the
    same adversary.
    """

    def __init__(self, safety: Filter, read_state: Callable[[], Array]) -> None:
        self._equations, self._functions = safety.on_measured_states()
        # Standing still would hide an obstacle that counts only in motion.
        for i, (_, b) in enumerate(safety.constraint_functions):
            if b.in_motion:
                self._functions[i] = b.in_motion.symbolic(self._equations.x)
        self._on_state, self._dt = len(self._functions), safety.dt or 1.0
        self._functions += safety.input_functions(self._equations)
        self.system, self._read_state = safety.system.measured, read_state
        motions, entries = self.system.motions, self.system.moving_entries
        is_driven = motions.rate < 0
        self.motion_limits = np.array([motions.least_speed, motions.most_speed])[:, is_driven]
        # A rate does its harm through the entry whose rate it is.
        self._moved = entries.copy()
        self._moved[motions.rate[~is_driven]] = entries[~is_driven]
        self._moved = self._moved[is_driven]
        self.limits, self.count = input_limits(self.system), len(self._functions)
        self.noise, self.uncertain = safety.noise, ends_of(safety.system.uncertain)
        self.actions: Array | None = getattr(safety, "actions", None)
        if not self._equations.is_affine:
            _make_affine(self._equations, self._dt)
        self._given, self._target = np.zeros(self._equations.x.numel() + 1), 0
        self._direction, self._distances = [0.0] * len(self.limits), [0.0] * self.count
        degrees = [first_driven(self._equations, b) or 1 for b in self._functions[: self._on_state]]
        self._degrees = degrees + [0] * len(safety.input_constraints)
        # A limit on speed is close whenever the plant is fast, and would hide the walls.
        self._walls = [i for i, each in enumerate(self._degrees) if each == max(self._degrees)]

    def downhill(self, target: int | None, foresight: float) -> list[float]:
        """The input direction that lowers a barrier fastest, scaled so its largest entry is ±1.

        That is −L_g L_f^{m−1} b, at the state to which the plant would drift in `foresight`
        seconds. Looking ahead turns an orbit about an obstacle into a hit. With no target, the
        barrier is the nearest, by b / ‖∇b‖. A constraint that reads the input counts as nearest
        only if there is no other kind.
        """
        self._given[:-1], self._given[-1] = self._read_state(), foresight
        values = self._input_directions(self._given).tolist()
        self._target = min(self._walls, key=values.__getitem__) if target is None else target
        self._distances = values[: self.count]
        start = self.count + self._target * len(self.limits)
        self._direction = values[start : start + len(self.limits)]
        if self._target >= self._on_state:
            self._direction = self._worst_corner(max(foresight, self._dt))
        return self._direction

    def _worst_corner(self, seconds: float) -> list[float]:
        """Signs for the input that, held so long, lowers a constraint that reads it the most.

        A gradient would not do, since a limit on power or on friction has none at rest. The ends
        of each entry are tried in turn.
        """
        ends, size, signs = _finite_ends(self.limits), len(self._given) - 1, []
        tried = np.tile([*self._given[:-1], *ends.mean(axis=0), seconds], (2, 1))
        for j in range(len(self.limits)):
            tried[:, size + j] = ends[:, j]
            at_low, at_high = self._after_holding(tried)[:, self._target - self._on_state]
            signs.append(-1.0 if at_low < at_high else 1.0)
            tried[:, size + j] = ends[int(signs[-1] > 0), j]
        return signs

    def disturbance(self, push: float) -> list[float]:
        """The allowed d that lowers the barrier last aimed at, as hard as `push` says."""
        region = self.system.disturbances
        assert region is not None
        found = self._disturbance_directions(self._aimed()).reshape(self.count, -1)
        direction = np.nan_to_num(
            found[self._target, : self.system.disturbance_size], posinf=0, neginf=0
        )
        if isinstance(region, Ball):
            return (push * region.radius * direction / (np.linalg.norm(direction) or 1)).tolist()
        d = (region.high + region.low + push * np.sign(direction) * (region.high - region.low)) / 2
        return np.clip(d, region.low, region.high).tolist()

    def flattering(self) -> Array:
        """For each state, the sign of an error that makes the barrier last aimed at look safer."""
        found = self._state_directions(self._aimed()).reshape(self.count, -1)
        return np.sign(np.nan_to_num(found[self._target]))

    def pursuit(self, chase: float) -> list[float]:
        """The rates at which each `Moving` lowers the nearest constraint that reads it."""
        effects = self._state_directions(self._aimed()).reshape(self.count, -1)[:, self._moved]
        signs = np.sign(np.nan_to_num(effects))[np.argsort(self._distances)]
        pull = -chase * signs[(signs != 0).argmax(axis=0), range(len(self._moved))]
        low, high = self.motion_limits
        still = np.clip(0, low, high)
        return np.clip(
            still + abs(pull) * (np.where(pull < 0, low, high) - still), low, high
        ).tolist()

    def _aimed(self) -> Array:
        """The state, and then the input at which h is read if it depends on one."""
        u = np.where(np.less(self._direction, 0), self.limits.low, self.limits.high)
        return np.append(self._given[:-1], u)

    @cached_property
    def _input_directions(self) -> Program:
        equations, distances, directions = self._equations, [], []
        foresight = ca.SX.sym("foresight")
        ahead = equations.x + foresight * equations.f
        for b, degree in zip(self._functions, self._degrees, strict=True):
            if not degree:
                distances.append(self._distance_at_limits(b))
                continue
            gradient = equations.gradient(b)
            distances.append(b / (ca.norm_2(gradient) + _TINY))
            for _ in range(degree - 1):
                gradient = equations.gradient(gradient @ equations.f)
            effect = ca.densify(ca.substitute(gradient @ equations.g, equations.x, ahead))
            directions += (-effect / (ca.mmax(ca.fabs(effect)) + _TINY**2)).nonzeros()
        return Program.of(distances + directions, equations.x, foresight)

    def _distance_at_limits(self, b: ca.SX) -> ca.SX:
        x, u = self._equations.x, self._equations.u
        distance = b / (ca.norm_2(ca.gradient(b, ca.vertcat(x, u))) + _TINY)
        return ca.fmin(*(ca.substitute(distance, u, ca.SX(e)) for e in _finite_ends(self.limits)))

    @cached_property
    def _after_holding(self) -> Program:
        """From x, u and a time to each constraint that reads u, after one Euler step so long."""
        equations, seconds = self._equations, ca.SX.sym("seconds")
        ahead = equations.x + seconds * _rate_of(equations, self._dt)
        values = [ca.substitute(b, equations.x, ahead) for b in self._functions[self._on_state :]]
        return Program.of(values, equations.x, equations.u, seconds)

    @cached_property
    def _disturbance_directions(self) -> Program:
        return self._first_effects(-self._equations.h)

    @cached_property
    def _state_directions(self) -> Program:
        return self._first_effects(ca.SX.eye(self._equations.x.numel()))

    def _first_effects(self, columns: ca.SX) -> Program:
        """Each column goes by the first derivative of b that it appears in."""
        equations, directions = self._equations, []
        for b, degree in zip(self._functions, self._degrees, strict=True):
            gradient, first = equations.gradient(b), ca.SX.zeros(columns.size2())
            for _ in range(max(degree, 1) + 1):
                for j, effect in enumerate(ca.horzsplit(gradient @ columns)):
                    first[j] = effect if first[j].is_zero() else first[j]
                gradient = equations.gradient(gradient @ equations.f)
            directions.append(first)
        return Program.of(directions, equations.x, equations.u)


def _finite_ends(limits: Bounds) -> Array:
    return np.nan_to_num([limits.low, limits.high], posinf=1, neginf=-1)


def _rate_of(equations: Equations, dt: float) -> ca.SX:
    return (equations.rate - equations.x) / dt if equations.system.step else equations.rate


def _make_affine(equations: Equations, dt: float) -> None:
    """Give the equations an f and a g that point the right way: by secants over the limits."""
    low, high = _finite_ends(input_limits(equations.system))
    at = ca.Function("rate", [equations.x, equations.u], [_rate_of(equations, dt)])
    middle, ways = (low + high) / 2, np.diag(high - low) / 2
    equations.f = at(equations.x, middle)
    equations.g = ca.horzcat(
        *(at(equations.x, middle + w) - at(equations.x, middle - w) for w in ways)
    )


class Levers:
    """Drives an environment's disturbance channels by `move`, the values of them all for one step.

    Args:
        offered: The task's channels.
        driven: The names of those to drive.
        initial: Each channel's values before the first reset, in the order of a move.
    """

    def __init__(
        self,
        offered: Mapping[str, Channel],
        driven: Sequence[str],
        initial: Mapping[str, list[float]],
    ) -> None:
        self.driven, self.initial, self.move = list(driven), dict(initial), list[float]()
        if lost := {*driven} - {name for name, each in offered.items() if each.drive}:
            raise ValueError(
                f"The episode's adversary drove the {min(lost)}, which this environment does not "
                "leave free. Give the environment as it was."
            )
        self._drives: list[tuple[Callable[[list[float]], None], slice]] = []
        start = 0
        for name, values in initial.items():
            if name in driven and (drive := offered[name].drive):
                self._drives.append((drive, slice(start, start + len(values))))
                drive(list(values))
            start += len(values)

    def make(self, move: list[float]) -> None:
        self.move = move
        for drive, place in self._drives:
            drive(move[place])


class Channels(Levers):
    """Levers that choose their own move, for an `Attack`."""

    def __init__(
        self,
        offered: Mapping[str, Channel],
        driven: Sequence[str] | None,
        gradients: BarrierGradients | None,
        noise: Bounds | None = None,
    ) -> None:
        self._offered, self._gradients = offered, gradients
        noise = noise or (gradients.noise if gradients else None)
        # The two ends of what the adversary chooses for each of these kinds.
        self._ends = {"noise": ends_of({"": noise} if noise else {})}
        self._ends["uncertain"] = gradients.uncertain if gradients else ends_of({})
        self._ends["moving"] = gradients.motion_limits if gradients else ends_of({})
        self._corner = self._ends["uncertain"].mean(axis=0)
        unaimed = [
            k for k, each in offered.items() if each.aim is None and each.kind not in self._ends
        ]
        free = [name for name, each in offered.items() if each.drive and self._can_aim(each)]
        system = gradients and gradients.system
        entries = system.disturbance_size if system else 0
        self._sizes = {name: each.size or entries for name, each in offered.items()}
        for name, each in offered.items():
            if each.aim is None and each.kind in self._ends:
                self._sizes[name] = self._ends[each.kind].shape[1]
        if (
            driven is None
            and system
            and unaimed
            and (
                system.disturbances is None or sum(self._sizes[name] for name in unaimed) != entries
            )
        ):
            raise ValueError(
                f"The channels {unaimed} have no aim, so together they must be the {entries} "
                "entries of the system's bounded disturbance. Give each a size, or an aim."
            )
        initial = {name: [0.0] * size for name, size in self._sizes.items()}
        for name, each in offered.items():
            if each.kind == "uncertain" and each.aim is None:
                initial[name] = self._corner.tolist()
            if each.kind == "moving" and each.aim is None:
                initial[name] = np.clip(0, *self._ends["moving"]).tolist()
        super().__init__(offered, free if driven is None else driven, initial)

    def _can_aim(self, channel: Channel) -> bool:
        ends = self._ends.get(channel.kind)
        return bool(channel.aim or (self._gradients and (ends is None or ends.size)))

    def start(self, seed: int) -> None:
        """Choose a corner of the uncertain parameters' range for an episode."""
        low, high = self._ends["uncertain"]
        self._corner = np.where(np.random.default_rng(seed).random(len(low)) < 0.5, low, high)

    def aim(self, attack: Attack) -> None:
        move: list[float] = []
        entries = None
        for name, channel in self._offered.items():
            size = self._sizes[name]
            if channel.aim is not None:
                values = list(channel.aim(attack))
            elif channel.kind == "uncertain":
                values = self._corner.tolist()
            elif channel.kind == "moving":
                values = self._gradients.pursuit(attack.chase) if self._gradients else []
            elif channel.kind == "noise":
                low, high = self._ends["noise"]
                signs = self._gradients.flattering()[:size] if self._gradients else 0
                share = (1 + attack.push * np.resize(signs, size)) / 2
                values = np.clip(low + share * (high - low), low, high).tolist()
            else:
                if entries is None:
                    entries = iter(
                        self._gradients.disturbance(attack.push) if self._gradients else ()
                    )
                values = [next(entries, 0.0) for _ in range(size)]
            if len(values) != size:
                raise ValueError(f"The aim of {name!r} gave {len(values)} values. Give {size}.")
            move += values
        self.make(move)


PHASES = 4
# A phase's genes. BIAS is the first of several, one for each input.
LENGTH, GREED, PUSH, CHASE, TARGET, FORESIGHT, BIAS = range(7)

_MIDDLE_LENGTH = 20  # steps at a gene of 0; −1 is one step, and 1 is 400
_LONGEST = 1.5
_FORESIGHT = 50  # steps at a gene of 1


class Phase(NamedTuple):
    steps: int
    greed: float
    push: float
    chase: float
    target: int | None  # a barrier, or None for the nearest
    foresight: float  # in steps
    bias: list[float]


def phases_of(genes: Array, barriers: int) -> list[Phase]:
    """Any real numbers are valid genes. Half of ±1 saturates, as the worst is mostly bang-bang."""
    phases = []
    for row in genes.reshape(PHASES, -1):
        greed, push, chase = np.clip(2 * row[GREED:TARGET], -1, 1).tolist()
        steps = round(_MIDDLE_LENGTH ** (1 + min(max(row[LENGTH], -1), _LONGEST)))
        target = int(row[TARGET] % 1 * barriers) if row[TARGET] > 0 else None
        foresight, bias = _FORESIGHT * abs(float(row[FORESIGHT])), (2 * row[BIAS:]).tolist()
        phases.append(Phase(steps, greed, push, chase, target, foresight, bias))
    return phases


class Adversary:
    """A policy that also drives the disturbance. It reads the true state, not the observation.

    Args:
        spaces: The environment's action space, and then any other on the way to the plant.
    """

    def __init__(
        self,
        spaces: list[Any],
        gradients: BarrierGradients | None,
        channels: Channels,
        dt: float | None,
    ) -> None:
        self._gradients, self._channels, self._dt = gradients, channels, dt or 0.0
        self._inputs = gradients.actions if gradients and isinstance(spaces[0], Discrete) else None
        if self._inputs is None:
            low, high = _action_range(spaces, gradients)
        else:
            low, high, self._first = self._inputs.min(0), self._inputs.max(0), spaces[0].start
        self._ranges = list(zip(low.tolist(), high.tolist(), strict=True))
        self._flat = [0.0] * len(low)
        self._schedule: Iterator[Phase] = iter(())

    @property
    def size(self) -> int:
        """The number of entries in an action."""
        return len(self._ranges)

    def start(self, seed: int, genes: Array | None) -> None:
        assert genes is not None
        self._channels.start(seed)
        phases = phases_of(genes, self._gradients.count if self._gradients else 0)
        self._schedule = (phase for phase in cycle(phases) for _ in range(phase.steps))

    def __call__(self, observation: Any) -> Any:
        _, greed, push, chase, target, foresight, bias = next(self._schedule)
        gradients = self._gradients
        downhill = gradients.downhill(target, foresight * self._dt) if gradients else self._flat
        if math.isnan(sum(downhill)):  # at the very centre of an obstacle, say
            downhill = self._flat
        self._channels.aim(Attack(push, chase, downhill))
        action = []
        for slope, offset, (low, high) in zip(downhill, bias, self._ranges, strict=True):
            share = 0.5 + 0.5 * (greed * slope + offset)
            action.append(high if share >= 1 else low + max(share, 0) * (high - low))
        if self._inputs is not None:
            return self._first + np.abs(self._inputs - action).sum(axis=1).argmin()
        return action


def _action_range(spaces: list[Any], gradients: BarrierGradients | None) -> tuple[Array, Array]:
    """The outermost finite range: a wrapper that clips actions declares none of its own."""
    space = spaces[0]
    if not isinstance(space, Box) or (gradients and space.low.size != len(gradients.limits)):
        raise ValueError(
            f"The adversary needs a Box action space with one entry for each input, not {space}. "
            "Leave out the wrapper that changes it, or use another policy."
        )
    for each in filter(None, [*spaces, gradients.limits if gradients else None]):
        low, high = (np.ravel(end).astype(np.float64) for end in (each.low, each.high))
        if np.isfinite(high - low).all():
            return low, high
    raise ValueError(
        "The actions are unbounded, so the adversary has no worst one. Give the action space or "
        "the System's inputs finite limits."
    )


GENERATION = 10  # episodes
SEARCH = 20 * GENERATION

_SPREAD = 0.3


class Search:
    def __init__(self, inputs: int, seed: int, number: int) -> None:
        self._random = np.random.default_rng([seed, number, 1])
        self._inputs, self._strategy = inputs, None
        self._asked: list[Array] = []

    def ask(self) -> list[Array]:
        """The genes of the next generation."""
        if self._strategy is None:
            stock = (_lure, _corner, _run_up, _chatter)
            self._asked = [self._greedy().ravel()]
            for i in range(GENERATION - 1):
                genes = self._greedy()
                stock[i % len(stock)](genes, self._random)
                self._asked.append(genes.ravel())
        else:
            self._asked = [self._strategy.ask() for _ in range(GENERATION)]
        return self._asked

    def tell(self, scores: list[Any]) -> None:
        """A score for each of the genes last asked for. Only the order counts: less is worse."""
        order = sorted(range(len(scores)), key=scores.__getitem__)
        if self._strategy is not None:
            self._strategy.tell([(self._asked[i], rank) for rank, i in enumerate(order)])
            return
        from cmaes import CMA  # loads scipy.stats, which takes a second

        seed = int(self._random.integers(2**32))
        self._strategy = CMA(self._asked[order[0]], _SPREAD, seed=seed, population_size=GENERATION)

    def _greedy(self) -> Array:
        genes = np.zeros((PHASES, BIAS + self._inputs))
        genes[:, [GREED, PUSH, CHASE]] = 0.8
        genes[:, TARGET] = -0.4
        genes[:, [LENGTH, FORESIGHT]] = 0.4
        return genes


def _lure(genes: Array, random: np.random.Generator) -> None:
    """Whatever chases draws the agent on, and then turns on it."""
    genes[::2, CHASE] = -random.uniform(0.1, 0.6, PHASES // 2)
    genes[::2, LENGTH] = random.uniform(0.4, 1.0, PHASES // 2)


def _corner(genes: Array, random: np.random.Generator) -> None:
    """Head for a corner, and wait there for whatever chases."""
    genes[:, GREED] = random.choice([-0.2, 0, 0.2])
    genes[:, BIAS:] = random.choice([-0.5, 0.5], genes.shape[1] - BIAS)


def _run_up(genes: Array, random: np.random.Generator) -> None:
    """Back away from a barrier, and then hit it at full speed."""
    genes[::2, GREED] *= -1
    genes[:, TARGET] = np.repeat(random.uniform(0, 1, PHASES // 2), 2)
    genes[:, LENGTH] = random.uniform(-0.1, 0.4, PHASES) + np.tile([0, 0.4], PHASES // 2)


def _chatter(genes: Array, random: np.random.Generator) -> None:
    """Switch quickly, which shakes a lagging body and a filter that holds its action."""
    genes[:, LENGTH] = random.uniform(-1, 0)
    genes[0, random.choice([GREED, PUSH, CHASE], 2)] = -0.8
    genes[:, BIAS:] = np.outer([1, 1, -1, -1], random.uniform(-0.5, 0.5, genes.shape[1] - BIAS))
