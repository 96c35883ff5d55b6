"""What a run's archive keeps of its `DRCBFWrapper`, so that the filter runs with no environment."""

import json
import math
import zipfile
from functools import cached_property
from typing import Any

import cloudpickle
import gymnasium as gym

from drcbf_gym.agents.archive import PICKLED_FILTER_MEMBER
from drcbf_gym.agents.policies import inputs_of
from drcbf_gym.envs import ActionMap
from drcbf_gym.envs.action_map import DiscreteMap
from drcbf_gym.filters import Bounds, Filter, Shield
from drcbf_gym.filters.filter_file import differences, is_same_problem, to_json
from drcbf_gym.filters.loading import from_json, with_functions_of
from drcbf_gym.trusted.shield.shield import Loop
from drcbf_gym.unpickling import unpickle
from drcbf_gym.wrappers.single import adapter_in, replace_filter

_FILTER, _INPUTS, _LOOP = "drcbf/filter.json", "drcbf/inputs.json", "drcbf/loop.json"
_LOOP_FIELDS = ("void", "may_saturate", "is_exact", "covers_cost")


class KeptFilter:
    """A run's filter, and the inputs that the policy's actions stand for. It is built when used."""

    def __init__(self, members: zipfile.ZipFile, *, trust: bool) -> None:
        names = {*members.namelist()} & {_FILTER, PICKLED_FILTER_MEMBER, _INPUTS, _LOOP}
        self._members, self._trust = {name: members.read(name) for name in names}, trust
        self._name = f"The filter in {members.filename}"
        if PICKLED_FILTER_MEMBER in names and not trust:  # refused now, and not at its first use
            self._unpickled()

    @cached_property
    def safety(self) -> Filter | None:
        if _FILTER in self._members:
            return from_json(self._members[_FILTER], "The run's filter")
        return self._unpickled() if PICKLED_FILTER_MEMBER in self._members else None

    def _unpickled(self) -> Filter:
        return unpickle(self._members[PICKLED_FILTER_MEMBER], self._name, trust=self._trust)

    def new_shield(self) -> Shield:
        """A shield like the wrapper's in training, which checks each step at the next call."""
        if self.safety is None:
            raise ValueError(
                "The run was trained with no filter, so there is none to apply. "
                "Use predict, and wrap the environment in DRCBFWrapper."
            )
        stored = json.loads(self._members.get(_LOOP, "{}"))
        saturation = Bounds(*ends) if (ends := stored.get("saturation")) else None
        fields = {name: stored[name] for name in _LOOP_FIELDS if name in stored}
        return Shield(self.safety, dt=stored.get("dt"), loop=Loop(saturation=saturation, **fields))

    def action_map(self, space: gym.Space) -> ActionMap:
        actions = getattr(self.safety, "actions", None)
        if (inputs := json.loads(self._members[_INPUTS])) == {} and actions is not None:
            return DiscreteMap(space, actions, Bounds(actions.min(axis=0), actions.max(axis=0)))
        if inputs is None:
            raise ValueError(
                "The run's environment changes actions outside DRCBFWrapper, so the input that an "
                "action stands for is unknown. Step the environment from make_env() instead."
            )
        return ActionMap(space, Bounds(inputs["low"], inputs["high"]), inputs["centre"])

    def stands_in_for(self, env: gym.Env) -> bytes | None:
        """This filter's file, if the env's differs from it in nothing but what a search chooses."""
        wrapper, own = adapter_in(env)[0], self.safety
        if not (wrapper and own and differences(own, wrapper.safety_filter)):
            return None
        return self._members.get(_FILTER) if is_same_problem(own, wrapper.safety_filter) else None

    def changes(self, env: gym.Env) -> list[str]:
        """How the env's filter differs from this one, in phrases."""
        wrapper, inputs = adapter_in(env)[0], inputs_of(env)
        found = differences(self.safety, wrapper.safety_filter if wrapper else None)
        if not found and (kept := json.loads(self._members[_INPUTS])) != inputs:
            found.append(f"the actions stood for the inputs {kept}, and now stand for {inputs}")
        return found


def use_stored_filter(env: gym.Env, content: bytes | None) -> None:
    """For what `stands_in_for` gave."""
    if content and (wrapper := adapter_in(env)[0]):
        own, stored = wrapper.safety_filter, from_json(content, "The run's filter")
        functions = own.constraint_functions + own.input_constraints
        replace_filter(wrapper, with_functions_of(stored, own.system, functions))


def filter_members(env: gym.Env) -> dict[str, bytes]:
    """What the model's archive keeps of the env's `DRCBFWrapper`."""
    members, wrapper = {_INPUTS: json.dumps(inputs_of(env)).encode()}, adapter_in(env)[0]
    if wrapper is None:
        return members
    members[_LOOP] = json.dumps(_loop_of(env)).encode()
    if wrapper.safety_filter.file_fields:
        members[_FILTER] = to_json(wrapper.safety_filter)
    else:  # a user's own kind of filter is code
        members[PICKLED_FILTER_MEMBER] = cloudpickle.dumps(wrapper.safety_filter)
    return members


def _loop_of(env: gym.Env) -> dict[str, Any]:
    """What the wrapper has told its shield about the plant."""
    _, adapter = adapter_in(env)
    assert adapter is not None
    if adapter.read_state and adapter.shield.loop.saturation:
        env.reset(seed=0)  # which shows whether the saturation is in the filter's own states
    loop, ends = adapter.shield.loop, None
    if loop.saturation:  # JSON has no infinity
        sides = loop.saturation.low.tolist(), loop.saturation.high.tolist()
        ends = [[end if math.isfinite(end) else str(end) for end in side] for side in sides]
    fields = {name: getattr(loop, name) for name in _LOOP_FIELDS}
    return {"dt": adapter.shield.dt, "saturation": ends, **fields}
