"""What the manual shows must keep working, so `public_interface.txt` pins that and nothing else.

After documenting a name, run this file as a script and review the diff. A line that changes or
goes may break a user's program.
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

from drcbf_gym.cli import app
from drcbf_gym.envs.acc.scenario import Scenario

PINNED = Path(__file__).with_name("public_interface.txt")
DOCS = Path(__file__).parents[1] / "docs"


def code_in(text):
    return " ".join(re.findall(r"```.*?```|`[^`]+`", text, re.DOTALL))


def code_of(pages):
    return " ".join(code_in(page.read_text(encoding="utf-8")) for page in pages)


def names_in_reference():
    """Each name that the reference lists, and the module that its section imports it from."""
    text = (DOCS / "reference.md").read_text(encoding="utf-8")
    sections = re.findall(r"^`from (\S+) import \.\.\.`$(.*?)(?=^## |\Z)", text, re.M | re.S)
    found = {
        name: module for module, body in sections for name in re.findall(r"^::: (\S+)", body, re.M)
    }
    assert len(found) == text.count("\n::: ")
    return found


def signature(function):
    """Without annotations, whose text differs between versions of numpy."""
    given = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    return str(inspect.Signature(bare))


def has_own_constructor(kind):
    """Another library's may change with its version."""
    return "__init__" in vars(kind) or "_fields" in vars(kind)


def members(kind, shown):
    """The methods, properties and fields that this library gives a class, if they are shown."""
    lines = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("drcbf_gym."):
            lines |= {name: name for name in inspect.get_annotations(base)}
            for name, value in vars(base).items():
                if inspect.isfunction(value):
                    lines[name] = name + signature(value)
                elif isinstance(value, classmethod):
                    lines[name] = name + signature(getattr(kind, name))
                elif isinstance(value, property | cached_property | Enum):
                    lines[name] = name
    public = [name for name in sorted(lines) if name == "__call__" or not name.startswith("_")]
    return [f"    .{lines[name]}" for name in public if name in shown]


def shown_members(kind):
    """The reference prints a class's docstring, and each member that has one of its own."""
    docstring = inspect.getdoc(kind) or ""
    shown = set(re.findall(r"\w+", code_in(docstring)))
    shown |= set(re.findall(r"^ +(\w+):", docstring, re.MULTILINE))  # under Args and Attributes
    for base in kind.__mro__:
        for name, value in vars(base).items():
            is_code = inspect.isfunction(value) or isinstance(value, property | cached_property)
            if isinstance(value, Enum) or (is_code and value.__doc__):
                shown.add(name)
    # The other pages show members in use, as in `cycle.time`. The architecture is not for users.
    pages = (page for page in DOCS.glob("*.md") if page.name != "architecture.md")
    shown |= set(re.findall(r"\.(\w+)", code_of(pages)))
    hidden = re.search(r'"!\^\((.*?)\)\$"', (DOCS.parent / "mkdocs.yml").read_text(), re.DOTALL)
    return shown - set(re.findall(r"\w+", hidden[1])) | {"__call__"}


def describe_names():
    for name, module in sorted(names_in_reference().items()):
        thing, short_name = pkgutil.resolve_name(name), name.rpartition(".")[2]
        assert getattr(import_module(module), short_name) is thing
        if inspect.isclass(thing) and not has_own_constructor(thing):
            yield f"{module}.{short_name}, a {thing.__base__.__name__}"
        else:
            yield f"{module}.{short_name}{signature(thing)}"
        if inspect.isclass(thing):
            yield from members(thing, shown_members(thing))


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
            shown = re.findall(r"\w+", code_of([DOCS / "car.md", DOCS / "drones.md"]))
            yield from members(type(env.unwrapped), shown)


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
    parts = (describe_names, describe_envs, describe_commands)
    return "\n\n".join("\n".join(part()) for part in parts) + "\n"


def test_the_public_interface_is_as_pinned():
    assert interface() == PINNED.read_text()


def test_the_reference_has_every_name_that_its_modules_export():
    listed = {pkgutil.resolve_name(name) for name in names_in_reference()}
    for module in map(import_module, set(names_in_reference().values())):
        exported = getattr(module, "__all__", ())
        assert [name for name in exported if getattr(module, name) not in listed] == []


if __name__ == "__main__":
    PINNED.write_text(interface())
