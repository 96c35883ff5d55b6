"""How an environment describes itself to the wrappers, training, `certify` and the adversary."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from drcbf_gym import migrations, storage
from drcbf_gym.envs.action_map import ActionMap
from drcbf_gym.filters import Bounds, Filter, System
from drcbf_gym.trusted.arrays import Array

OWN_FILTER = "own"  # the name of a filter that has no other

Filters = Mapping[str, Filter | Callable[[], Filter]]


class Attack(NamedTuple):
    """What the adversary wants of the next step."""

    push: float
    """Within ±1: how hard a disturbance should lower the margin. Below 0, it should raise it."""
    chase: float
    """Within ±1: how hard whatever moves by itself, such as an obstacle, should close in."""
    downhill: list[float]
    """The input direction that lowers the barrier under attack. Its largest entry is ±1."""


@dataclass(frozen=True)
class Channel:
    """A part of an environment's disturbance that the adversary may drive.

    With no `aim`, the channels are the entries of the system's disturbance d, in their order. The
    adversary then chooses the d, within the declared bound, that does most harm.

    Attributes:
        drive: Takes a list of values, which replace this part until it is called again. It is
            called once before the first reset, and then before each step. None means that the
            user has chosen this part, so the adversary leaves it alone.
        size: How many values. By default, all the entries of d.
        aim: Chooses the values for an `Attack`, where they are not entries of d. It must keep
            them within the declared bounds.
        kind: "disturbance", or "noise" for the error of the next measurement, or "uncertain" for
            the system's uncertain parameters end to end. The adversary chooses those two within
            their declared bounds, and holds the parameters through an episode. With "moving", the
            values are the rates of the `Moving` parameters, concatenated, or the acceleration for
            one that declares an acceleration. The environment must keep each of them within its
            declared speeds, and slow it in time to stay within its range.
    """

    drive: Callable[[list[float]], None] | None
    size: int | None = None
    aim: Callable[[Attack], Sequence[float]] | None = None
    kind: str = "disturbance"

    def __post_init__(self) -> None:
        if self.kind not in ("disturbance", "noise", "uncertain", "moving"):
            raise ValueError(
                'A Channel\'s kind is "disturbance", "noise", "uncertain" or "moving", not '
                f"{self.kind!r}."
            )
        if not all(each is None or callable(each) for each in (self.drive, self.aim)):
            raise TypeError("A Channel's drive and aim must be functions, or None.")
        if self.aim is not None and self.size is None:
            raise ValueError("A Channel with an aim needs a size: how many values the aim gives.")


@dataclass(frozen=True)
class SafetyTask:
    """What an environment's `safety_task()` method returns.

    With it, `DRCBFWrapper(env)` needs no other argument. The step's length is the environment's
    `dt`, and a `cost` above 0 in a step's info refutes that step's guarantee.

    Attributes:
        filters: A filter, or several by the names that `method` takes. The first is the default. A
            filter that is slow to build may be given as a function of no arguments that returns it.
        state: The environment's attribute that holds the filters' state, as it is measured. If one
            filter takes as parameters what another takes as its last states, the attribute holds
            the longer of the two states.
        action_map: From actions to inputs. By default the action space maps affinely onto the
            system's `inputs`.
        channels: What the adversary may drive besides the action, by name.
        presets: For "ppo", "sac" or "td3", defaults for these arguments of `train`: `steps`,
            `n_envs`, `normalize`, `penalty`, `replay` and `algo_args`. The first is the default.
        file_arguments: The environment's arguments that it has read as files, each with the
            arguments that say how to read it. A run keeps their digests and their full paths.
        saturation: The values at which the environment holds each state, whatever its rate. The
            model does not describe that, so a step that may reach one is not guaranteed.
        saturation_proof: Names a written proof that these filters are safe in such steps, which
            are then guaranteed.
        unsaturated: The states from which no step can reach a saturation. It serves a filter whose
            states are not the environment's.
        is_exact: Whether the environment integrates finely, and not by one Euler step, so that the
            monitor may use a tighter box.
        alarm: The attribute that says, until the next reset, which assumption beyond the model has
            failed. It holds "" while none has.
        highlight: The attribute that the wrapper sets to whether the filter acts, for drawing.
        notes: Sentences on what the environment's safety rests on that is measured, not proved.
        parameters: The attribute that holds the values of the system's `parameters`, by name.
        noise: Bounds on the error in `state`. A filter that allows for less guarantees nothing.
        delay: The steps before an action takes effect, if known. A filter that expects another
            number guarantees nothing.
        tube: The attribute that `DRCBFWrapper` sets to a backup plan's tube, for drawing. That has
            a row for each step ahead, of the least and then the greatest state.
    """

    filters: Filter | Filters
    state: str = "state"
    action_map: ActionMap | None = None
    channels: Mapping[str, Channel] = field(default_factory=dict)
    presets: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    file_arguments: Mapping[str, Sequence[str]] = field(default_factory=dict)
    saturation: Bounds | None = None
    saturation_proof: str | None = None
    unsaturated: Bounds | None = None
    is_exact: bool = False
    alarm: str | None = None
    highlight: str | None = None
    notes: Sequence[str] = ()
    parameters: str | None = None
    noise: Bounds | None = None
    delay: int | None = None
    tube: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.filters, Filter):
            object.__setattr__(self, "filters", {OWN_FILTER: self.filters})
        if not isinstance(self.filters, Mapping) or "none" in self.filters:
            raise TypeError(
                "A SafetyTask's filters must be a filter, or a dict of them by names other than "
                f'"none", not {self.filters!r}.'
            )
        if not isinstance(self.state, str):
            raise TypeError("A SafetyTask's state must be the name of an attribute or a property.")
        if not all(isinstance(each, Channel) for each in self.channels.values()):
            raise TypeError("A SafetyTask's channels must be a dict from names to Channel(...).")

    @property
    def default_method(self) -> str | None:
        return next(iter(self._filters), None)

    def state_for(self, system: System, value: Any) -> Array:
        """For the library's own use: of a value of `state`, the part that is this system's."""
        x = np.array(value, np.float64)
        is_extended = system.parameters and x.shape[-1:] == (len(system.extended.states),)
        return x[..., : len(system.states)].copy() if is_extended else x

    def filter_for(self, method: str | None = None) -> Filter:
        """The filter of this name, or the default one."""
        method = method or self.default_method or ""
        if method not in self._filters:
            raise ValueError(
                f"There is no method {method!r}. Choose one of {', '.join(self._filters)}."
            )
        found = self._filters[method]
        safety = found if isinstance(found, Filter) or not callable(found) else found()
        if not isinstance(safety, Filter):
            raise TypeError(f"The task's filter {method!r} is {safety!r}. Give a SafetyFilter.")
        return safety

    @property
    def _filters(self) -> Filters:
        assert isinstance(self.filters, Mapping)
        return self.filters

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker process sends its task, lambdas and all. The channels belong to the live env.
        return _unpickled, (cloudpickle.dumps(vars(self) | {"channels": {}}),)


def _unpickled(fields: bytes) -> SafetyTask:
    return SafetyTask(**storage.loads(fields))


def task_of(env: Any) -> SafetyTask | None:
    describe = getattr(env.unwrapped, "safety_task", None)
    task = describe() if describe else None
    if describe and not isinstance(task, SafetyTask):
        name = type(env.unwrapped).__name__
        raise TypeError(f"{name}.safety_task() returned {task!r:.80}. Return a SafetyTask.")
    return task


def files_among(env_args: dict[str, Any], task: SafetyTask | None) -> dict[str, list[str]]:
    """The arguments that name files, each with those that say how to read it."""
    known = task.file_arguments if task else migrations.file_arguments(env_args)
    return {name: list(options) for name, options in known.items() if name in env_args}


def with_full_paths(env_args: dict[str, Any], task: SafetyTask | None) -> dict[str, Any]:
    """The arguments with each file's full path, so that they serve from any directory."""
    files = files_among(env_args, task)
    return env_args | {name: str(Path(env_args[name]).expanduser().resolve()) for name in files}


@dataclass(frozen=True)
class FallingRate:
    """A learning rate that falls in a straight line, for a preset."""

    start: float

    def __call__(self, share_left: float) -> float:
        return self.start * max(share_left, 0.05)  # at 0, a run of one rollout would learn nothing


def ppo_preset(
    steps: int, penalty: float, rate: float, log_std: float, **more: Any
) -> dict[str, Any]:
    more |= {
        "batch_size": 512,
        "n_epochs": 5,
        "learning_rate": FallingRate(rate),
        "policy_kwargs": {"log_std_init": log_std, "activation_fn": "ReLU"},
    }
    return {
        "steps": steps,
        "n_envs": 32,
        "normalize": "rewards",
        "penalty": penalty,
        "algo_args": more,
    }


def off_policy_preset(steps: int, penalty: float, rate: float, **more: Any) -> dict[str, Any]:
    """One update for each step of all 16 envs."""
    more |= {
        "buffer_size": 300_000,
        "learning_starts": 1000,
        "learning_rate": FallingRate(rate),
        "tau": 0.02,
        "policy_kwargs": {"net_arch": [64, 64]},
    }
    return {"steps": steps, "n_envs": 16, "penalty": penalty, "algo_args": more}
