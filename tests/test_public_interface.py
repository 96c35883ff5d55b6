"""What is public must keep working, so `public_interface.txt` pins all of it.

After adding to the interface, run this file as a script and review the diff. A line that changes
or goes may break a user's program.
"""

import inspect
import pkgutil
import re
from contextlib import closing
from dataclasses import asdict
from enum import Enum
from functools import cached_property
from importlib import import_module
from pathlib import Path

import gymnasium as gym
import typer

import drcbf_gym
from drcbf_gym.cli import app
from drcbf_gym.envs.acc.design import state_from
from drcbf_gym.envs.acc.scenario import Scenario

PINNED = Path(__file__).with_name("public_interface.txt")
REFERENCE = Path(__file__).parents[1] / "docs" / "reference.md"
FOUND = pkgutil.walk_packages(drcbf_gym.__path__, "drcbf_gym.")
PACKAGES = ["drcbf_gym", *(each.name for each in FOUND if each.ispkg)]


def public_names():
    """Each public object under its shortest name."""
    names = {}
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            names.setdefault(getattr(package, name), f"{package.__name__}.{name}")
    return names | {state_from: "drcbf_gym.envs.acc.design.state_from"}  # the manual gives it


def signature(function):
    """Without annotations, whose text differs between versions of numpy."""
    given = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    return str(inspect.Signature(bare))


def has_own_constructor(kind):
    """Another library's may change with its version."""
    return "__init__" in vars(kind) or "_fields" in vars(kind)


def members(kind):
    """The public methods, properties and fields that this library gives a class."""
    lines = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("drcbf_gym."):
            lines |= {name: name for name in inspect.get_annotations(base) if name != "metadata"}
            for name, value in vars(base).items():
                if inspect.isfunction(value):
                    lines[name] = name + signature(value)
                elif isinstance(value, property | cached_property | Enum):
                    lines[name] = name
    public = [name for name in sorted(lines) if name == "__call__" or not name.startswith("_")]
    return [f"    .{lines[name]}" for name in public]


def describe_packages():
    for name in PACKAGES:
        yield f"{name}: {', '.join(import_module(name).__all__) or 'nothing'}"


def describe_names():
    for thing, name in public_names().items():
        if inspect.isclass(thing) and not has_own_constructor(thing):
            yield f"{name}, a {thing.__base__.__name__}"
        else:
            yield name + signature(thing)
        if inspect.isclass(thing):
            yield from members(thing)


def env_arguments(env):
    if hasattr(env, "limits"):
        return {"render_mode": None} | Scenario.__init__.__kwdefaults__ | asdict(env.limits)
    return {"render_mode": None} | env._defaults


def describe_env(env, shows_members):
    with closing(env):
        yield f"    observations {env.observation_space}, actions {env.action_space}"
        yield f"    reset info: {', '.join(sorted(env.reset(seed=0)[1]))}"
        yield f"    step info: {', '.join(sorted(env.step(env.action_space.sample())[-1]))}"
        if shows_members:
            yield from members(type(env.unwrapped))


def describe_envs():
    for name, spec in gym.registry.items():
        if spec.namespace != "DRCBF":
            continue
        if is_plain := "base" not in spec.kwargs:
            arguments = env_arguments(gym.make(name).unwrapped)
        else:
            method = gym.make(spec.kwargs["base"]).unwrapped.safety_task().default_method
            arguments = {"method": method, "safety_filter": None, "state": None}
            arguments |= {"penalty": 0.0, "on_alarm": "warn"}
        shown = [f"{key}={value!r}" for key, value in arguments.items()]
        yield f"{name}({', '.join(shown if is_plain else [*shown, '...'])})"
        yield from describe_env(gym.make(name, **arguments), is_plain)
        if spec.vector_entry_point:
            yield f"{name}, in a batch of 2"
            yield from describe_env(gym.make_vec(name, 2, **arguments), is_plain)


def describe_commands():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"drcbf-gym {name}"
        for option in command.params:
            default = "required" if option.required else f"= {option.default!r}"
            repeats = ", repeats" if option.multiple else ""
            yield f"    {' / '.join(option.opts + option.secondary_opts)} {default}{repeats}"


def interface():
    parts = (describe_packages, describe_names, describe_envs, describe_commands)
    return "\n\n".join("\n".join(part()) for part in parts) + "\n"


def test_the_public_interface_is_as_pinned():
    assert interface() == PINNED.read_text()


def test_the_reference_has_every_public_name_and_no_other():
    listed = re.findall(r"^::: (\S+)", REFERENCE.read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(public_names().values())


if __name__ == "__main__":
    PINNED.write_text(interface())
