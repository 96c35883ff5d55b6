"""The wrapper for PettingZoo, against a `DRCBFWrapper` around each agent."""

import copy
import pickle
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from pettingzoo import ParallelEnv
from pettingzoo.test import parallel_api_test
from pettingzoo.utils import parallel_to_aec

from drcbf_gym import Moving, NoSafeStartError
from drcbf_gym.filters.backup_filter import BackupFilter
from drcbf_gym.wrappers import DRCBFParallelWrapper, DRCBFWrapper, ModelMismatchError, SafetyWarning
from scripts.testbed.moving import LEAD, ROAD, Following, World, guard

PLAN, BARRIER, LATE = World(), World(kind="barrier"), World(delay=2)
FULL = np.float32([1])


class Lanes(ParallelEnv):
    """Each agent follows a lead in a lane of its own, from the step at which it joins."""

    def __init__(self, joins=None, **carts):
        self.metadata, self.render_mode, self.dt = {}, None, 0.1
        self.carts, self.possible_agents, self.joins = carts, list(carts), joins or {}

    def action_space(self, agent):
        return self.carts[agent].action_space

    def observation_space(self, agent):
        return self.carts[agent].observation_space

    def reset(self, seed=None, options=None):
        self.agents, self.steps, self.seed = [], 0, seed
        observations = self.admit()
        return observations, {agent: {} for agent in observations}

    def admit(self):
        new = [agent for agent in self.carts if self.joins.get(agent, 0) == self.steps]
        self.agents = self.agents + new
        return {agent: self.carts[agent].reset(seed=self.seed)[0] for agent in new}

    def step(self, actions):
        assert list(actions) == self.agents
        results = {agent: self.carts[agent].step(actions[agent]) for agent in self.agents}
        self.agents, self.steps = [a for a in self.agents if not results[a][3]], self.steps + 1
        results |= {agent: (seen, 0.0, False, False, {}) for agent, seen in self.admit().items()}
        return tuple({agent: each[i] for agent, each in results.items()} for i in range(5))


class Starting(Following):
    """Its first few starts are beyond the lead."""

    def __init__(self, unsafe_starts):
        super().__init__()
        self.unsafe_starts = unsafe_starts

    def reset(self, **arguments):
        super().reset(**arguments)
        self.x[0], self.unsafe_starts = 7.0 * (self.unsafe_starts > 0), self.unsafe_starts - 1
        return self._measure(), {}


def state(env, agent):
    return env.unwrapped.carts[agent].state


def parameters(env, agent):
    return env.unwrapped.carts[agent].parameters


def wrapped(lanes, **changes):
    filters = {agent: guard(cart.world) for agent, cart in lanes.carts.items()}
    arguments = {"safety_filter": filters, "state": state, "parameters": parameters}
    return DRCBFParallelWrapper(lanes, **arguments | changes)


def press(env):
    """For each agent, the reward and the info of each step that it takes."""
    found = {agent: [] for agent in env.possible_agents}
    while live := env.agents:
        _, rewards, _, _, infos = env.step(dict.fromkeys(live, FULL))
        for agent in live:
            found[agent].append((rewards[agent], infos[agent]))
    return found


def started(env):
    env.reset(seed=0)
    return env


def mixed():
    carts = {"early": Following(PLAN, 20), "late": Following(PLAN, 40), "long": Following(PLAN, 50)}
    return Lanes(
        {"late": 5, "slow": 9}, **carts, qp=Following(BARRIER, 45), slow=Following(LATE, 40)
    )


def test_each_agent_gets_what_a_wrapper_of_its_own_would_give():
    env = wrapped(mixed(), penalty=0.5)
    for _ in range(2):
        found = press(started(env))
        for agent, cart in mixed().carts.items():
            alone = started(DRCBFWrapper(cart, penalty=0.5))
            for reward, info in found[agent]:
                _, expected_reward, _, is_over, expected = alone.step(FULL)
                assert info.keys() == expected.keys() and reward == pytest.approx(expected_reward)
                for key, value in expected.items():
                    assert info[key] == pytest.approx(value) and type(info[key]) is type(value), key
                assert info["guaranteed"] and not info["cost"]
            assert is_over
    twin = press(started(mixed()))
    assert all(any(info["cost"] for _, info in twin[agent]) for agent in twin.keys() - {"early"})


def test_agents_that_share_a_filter_are_one_batch(monkeypatch):
    shapes, start = [], BackupFilter.start
    monkeypatch.setattr(BackupFilter, "start", lambda f, s: shapes.append(s) or start(f, s))
    narrow = Following()
    narrow.action_space = gym.spaces.Box(-1, 1 - 1e-6, (1,))
    lanes = Lanes(a=Following(), b=narrow, c=Following())
    assert started(wrapped(lanes, safety_filter=guard(PLAN))).safety_filters["c"] is guard(PLAN)
    assert shapes == [(2,), (1,)]


def test_it_passes_the_test_of_the_parallel_api():
    parallel_api_test(wrapped(mixed()), num_cycles=60)


def test_an_agent_with_no_filter_is_never_guaranteed():
    env = wrapped(Lanes(a=Following(), b=Following()), safety_filter={"a": guard(PLAN), "b": None})
    found = press(started(env))
    assert all(info["guaranteed"] and not info["cost"] for _, info in found["a"])
    assert not any(info["guaranteed"] for _, info in found["b"]) and found["b"][-1][1]["cost"]


def test_a_reset_is_drawn_again_until_every_agent_is_safe():
    env = wrapped(Lanes(a=Starting(1), qp=Following(BARRIER), b=Starting(3)))
    assert env.reset(seed=0)[1] == {agent: {"redrawn_starts": 3} for agent in ("a", "qp", "b")}
    assert all(info["guaranteed"] for info in env.step(dict.fromkeys(env.agents, FULL))[4].values())
    env = wrapped(Lanes(a=Following(), b=Starting(10_000)), safety_filter=guard(BARRIER))
    with pytest.raises(NoSafeStartError, match=r"'b' at \[7. 0.\], outside 'lead'"):
        env.reset(seed=0)
    with pytest.raises(gym.error.ResetNeeded):
        env.step({"a": FULL, "b": FULL})


def test_an_agent_that_joins_outside_its_safe_set_is_not_guaranteed():
    env = started(wrapped(Lanes({"b": 1}, a=Following(), b=Starting(1))))
    env.step({"a": FULL})
    with pytest.warns(SafetyWarning) as caught:
        infos = env.step({"a": FULL, "b": FULL})[4]
    assert re.search("joined outside.*'b' at", str(caught[0].message))
    assert infos["a"]["guaranteed"] and not infos["b"]["guaranteed"]


def test_the_last_step_of_an_agent_that_is_gone_is_not_guaranteed():
    def lanes():
        return Lanes(a=Following(length=2), b=Following(length=4))

    env = wrapped(lanes(), state=lambda env, a: state(env, a) if a in env.agents else None)
    with pytest.warns(SafetyWarning, match="'a' had no state after its last step"):
        found = press(started(env))
    assert [info["guaranteed"] for _, info in found["a"] + found["b"]] == [1, 0, 1, 1, 1, 0]
    env = wrapped(lanes(), state=lambda env, a: {b: state(env, b) for b in env.agents}[a])
    with pytest.raises(KeyError, match="let state= return None"):
        press(started(env))


@pytest.mark.parametrize("world", [PLAN, BARRIER])
def test_an_alarm_names_its_agent_and_spares_the_others(world):
    def lanes():
        wild = Following(world, 3, Moving(ROAD, LEAD.speed, 9))
        return Lanes(a=Following(world, 9), wild=wild, qp=Following(BARRIER, 9))

    with pytest.warns(SafetyWarning, match="for the agent 'wild', the parameter lead") as caught:
        found = press(started(wrapped(lanes())))
    assert len(caught) == 1 and found["wild"][0][1]["alarm"]
    assert not found["wild"][0][1]["guaranteed"]
    assert all(info["guaranteed"] for _, info in found["a"] + found["qp"])

    env = started(wrapped(lanes(), on_alarm="raise"))
    with pytest.raises(ModelMismatchError, match="for the agent 'wild'") as raised:
        press(env)
    infos = raised.value.transition[4]
    assert [info["guaranteed"] for info in infos.values()] == [True, False, True]


@pytest.mark.parametrize("world", [PLAN, BARRIER])
def test_an_agent_that_ends_in_nan_does_not_spoil_the_rest(world):
    def reading(env, agent):
        return {
            k: v * (1 if agent != "a" or "a" in env.agents else np.nan)
            for k, v in parameters(env, agent).items()
        }

    env = wrapped(Lanes(a=Following(world, 2), b=Following(world, 6)), parameters=reading)
    with pytest.warns(SafetyWarning, match="agent 'a'.*to nan"):
        found = press(started(env))
    assert [info["guaranteed"] for _, info in found["a"] + found["b"]] == [1, 0] + [1] * 6


def test_an_agents_own_cost_clears_its_guarantee():
    class Costly(Following):
        def step(self, action):
            return *super().step(action)[:4], {"cost": [0, 1]}

    env = started(wrapped(Lanes(a=Following(), b=Costly())))
    with pytest.warns(SafetyWarning, match="reports a violation"):
        infos = env.step({"a": FULL, "b": FULL})[4]
    assert infos["a"]["guaranteed"] and not infos["b"]["guaranteed"]


def test_a_second_filter_or_another_step_voids_the_guarantee():
    inner = wrapped(Lanes(a=Following()))
    for env, changes, cause in (
        (inner, {}, "already has a filter"),
        (inner.env, {"env_dt": 0.25}, "0.25"),
    ):
        with pytest.warns(SafetyWarning, match=f"No step will be guaranteed.*{cause}"):
            env = started(wrapped(env, **changes))
            assert not env.step({"a": FULL})[4]["a"]["guaranteed"]


def test_discrete_agents_get_masks():
    class Geared(Following):
        action_space = gym.spaces.Discrete(3)

        def step(self, action):
            return super().step([action - 1])

    base = guard(PLAN)
    tuning = replace(base.tuning, steps=40)
    safety = BackupFilter(base.system, base.constraints, 0.1, tuning, [[-4], [0], [4]])
    env = started(wrapped(Lanes(a=Geared(length=30), b=Geared(length=20)), safety_filter=safety))
    refused = 0
    while env.agents:
        masks = env.action_masks()
        assert list(masks) == env.agents
        infos = env.step(dict.fromkeys(env.agents, 2))[4]
        for agent, info in infos.items():
            assert info["guaranteed"] and (info["applied_action"] == 2) == masks[agent][2]
            refused += not masks[agent][2]
    assert refused


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_reads_its_own_environment(duplicate):
    lanes = Lanes(a=Following(length=30), b=Following(length=30))
    env = started(wrapped(lanes, state=lambda _, agent: lanes.carts[agent].state))
    env.step({"a": FULL, "b": FULL})
    for found in [press(each) for each in (duplicate(env), env)]:
        assert [info["guaranteed"] for _, info in found["b"]] == [True] * 29


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"safety_filter": {"a": guard(PLAN)}}, r"no entry for \['b'\]"),
        ({"safety_filter": dict.fromkeys("abc", guard(PLAN))}, r"names \['c'\]"),
        ({"safety_filter": None}, "must be a filter"),
        ({"safety_filter": {"a": guard(PLAN), "b": "kdrcbf"}}, "must be a filter"),
        ({"state": lambda env: 0}, "state must be a function of the environment and an agent"),
        ({"state": None}, "state must be a function"),
        ({"state": lambda env, agent: [0]}, r"(?s)shape \(1,\).*agent 'a'"),
        ({"state": lambda env, agent: None}, "The state is None"),
        ({"parameters": None}, "parameters=lambda env, agent"),
        ({"parameters": lambda env, agent: [1, 2]}, "must return a dict"),
        ({"parameters": lambda env, agent: {"lead": 5}}, "(?s)'lead_rate' has no value.*agent 'a'"),
        ({"penalty": -1}, "penalty"),
        ({"on_alarm": "ignore"}, "on_alarm"),
    ],
)
def test_a_bad_argument_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        started(wrapped(Lanes(a=Following(), b=Following()), **changes))


def test_a_bad_environment_is_named():
    wide, unlisted = Following(), Lanes(a=Following())
    wide.action_space = gym.spaces.Box(-1, 1, (2,))
    del unlisted.possible_agents
    for env, message in (
        (Following(), "use DRCBFWrapper"),
        (parallel_to_aec(Lanes(a=Following())), "aec_to_parallel"),
        (unlisted, "no possible_agents"),
        (Lanes(a=Following(), b=wide), r"(?s)shape \(2,\).*agent 'b'"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            DRCBFParallelWrapper(env, guard(PLAN), state, parameters=parameters)


def test_a_bad_action_is_named_and_costs_no_step():
    env = started(wrapped(Lanes(a=Following(LATE, 1), b=Following(LATE), qp=Following(BARRIER))))
    good = dict.fromkeys(env.agents, FULL)
    for actions, message in (
        ([FULL] * 3, "a dict by agent"),
        ({"a": FULL}, r"no action for \['b', 'qp'\]"),
        (good | {"c": FULL}, "no agent 'c'"),
        (good | {"qp": [1, 1]}, r"(?s)shape \(2,\).*agent 'qp'"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            env.step(actions)
    for _ in range(5):  # the action of an agent that has finished is dropped
        assert all(info["guaranteed"] for info in env.step(good)[4].values())


def test_the_other_wrappers_need_no_pettingzoo():
    program = (
        "import sys; sys.modules['pettingzoo'] = None; import drcbf_gym.wrappers as w\n"
        "assert 'DRCBFParallelWrapper' not in w.__all__; print(w.DRCBFWrapper.__name__)\n"
        "w.DRCBFParallelWrapper"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout == "DRCBFWrapper\n" and "drcbf-gym[pettingzoo]" in result.stderr


def test_the_manuals_simple_spread_is_safe_and_its_twin_is_not():
    page = (Path(__file__).parents[2] / "docs" / "moving.md").read_text(encoding="utf-8")
    exec(re.search(r"^```py\n(.*?)^```", page, re.DOTALL | re.MULTILINE)[1], names := {})

    def ram(env):
        """The least distance between two particles, each of which heads for the next."""
        env.reset(seed=0)
        least = np.inf
        while env.agents:
            places = np.array([names["state"](env, agent)[:2] for agent in env.agents])
            offsets = np.roll(places, 1, axis=0) - places
            least = min(least, *np.linalg.norm(offsets, axis=1))
            actions = np.float32([[0, x < 0, x > 0, y < 0, y > 0] for x, y in offsets])
            infos = env.step(dict(zip(env.agents, actions, strict=True)))[4]
            assert all(info.get("guaranteed", env is names["plain"]) for info in infos.values())
        return least

    assert 0.6 > ram(names["env"]) > 0.3 > ram(names["plain"])
    parallel_api_test(copy.deepcopy(names["env"]), num_cycles=25)
