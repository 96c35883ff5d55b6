"""Install the package as a user would, in a clean venv outside the checkout, and use it there.

python scripts/check_install.py wheel     # build the sdist, and from it the wheel
python scripts/check_install.py git       # install the last commit by its git URL
python scripts/check_install.py lowest    # the wheel, with each dependency at its lower bound
python scripts/check_install.py minimal   # the filter and wrappers alone, as docs/install.md has it
python scripts/check_install.py tests --python python3.13  # every test, under another Python
python scripts/check_install.py contents  # only build, and check that no file is left out
"""

import argparse
import json
import re
import shlex
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
TASKS = {"car": "DRCBF/ACC-v0", "drone": "DRCBF/UAV-v0"}
FIRST_STEP = """
import sys
from importlib.resources import files

import gymnasium as gym

env = gym.make("drcbf_gym:DRCBF/SafeACC-v0")
env.reset(seed=0)
assert env.step(env.action_space.sample())[4]["guaranteed"]
assert not {"torch", "pybullet", "matplotlib"} & set(sys.modules)
assert (files("drcbf_gym") / "py.typed").is_file()
assert str(files("drcbf_gym")).startswith(sys.prefix)
"""
NOTHING_HEAVY = """
from importlib.util import find_spec

from drcbf_gym import certify, load_filter

assert not any(map(find_spec, ("torch", "pybullet", "imageio_ffmpeg")))
env.safety_filter.save("car.json")
assert certify(load_filter("car.json"))
gym.make_vec("DRCBF/SafeUAVPoint-v0", 2).reset(seed=0)
print("The minimal install filters, proves and designs.")
"""


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "source", choices=("wheel", "git", "lowest", "minimal", "tests", "contents")
    )
    parser.add_argument("--python", default=sys.executable, help="the one to install under")
    parser.add_argument("--torch", default="torch==2.13.0", help="pip's arguments for torch")
    parser.add_argument("--keep", type=Path, help="work in this folder, and leave it behind")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.keep or Path(scratch)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        if options.source == "contents":
            return check_contents(folder)
        run(folder, options.python, "-m", "venv", "venv")
        install(folder, options.source, shlex.split(options.torch))
        python = folder / "venv/bin/python"
        if options.source == "minimal":
            return print(run(folder, python, "-c", FIRST_STEP + NOTHING_HEAVY + readme_example()))
        if options.source == "tests":
            return print(run(CHECKOUT, python, "-m", "pytest", "-qn2").splitlines()[-1])
        use(folder)
    print(f"The {options.source} install trains, evaluates and renders the car and the quadrotor.")


def build(folder):
    run(folder, sys.executable, "-m", "build", "--outdir", "dist", CHECKOUT)
    (wheel,) = (folder / "dist").glob("*.whl")
    return wheel


def check_contents(folder):
    files = [path for path in (CHECKOUT / "drcbf_gym").rglob("*") if path.is_file()]
    wanted = {p.relative_to(CHECKOUT).as_posix() for p in files if "__pycache__" not in p.parts}
    with zipfile.ZipFile(build(folder)) as wheel:
        missing = wanted - {*wheel.namelist()}
    require(not missing, f"The wheel lacks {sorted(missing)}.")
    print(f"The wheel holds all {len(wanted)} files of the package.")


def install(folder, source, torch):
    pip = folder / "venv/bin/python", "-m", "pip", "install", "--quiet", "--no-compile"
    if source == "tests":
        run(folder, *pip, *torch)
        run(folder, *pip, "-e", f"{CHECKOUT}[dev,ray]")
        return
    package = f"git+{CHECKOUT.as_uri()}" if source == "git" else build(folder)
    if source == "lowest":
        run(folder, *pip, package, *lower_bounds())
    elif source == "minimal":
        needs = re.search(
            r"^pip install (casadi.*)", (CHECKOUT / "docs/install.md").read_text(), re.M
        )
        run(folder, *pip, *needs[1].split())
        run(folder, *pip, "--no-deps", package)
    else:
        run(folder, *pip, *torch)
        run(folder, *pip, package)


def readme_example():
    return re.search(r"```python\n(.*?)```", (CHECKOUT / "README.md").read_text(), re.DOTALL)[1]


def lower_bounds():
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    return [re.sub(r">=([^,;]+).*", r"==\1", each) for each in project["dependencies"]]


def use(folder):
    printed = run(folder, folder / "venv/bin/python", "-c", FIRST_STEP)
    require(not printed, f"A first step printed {printed!r}.")
    command = folder / "venv/bin/drcbf-gym"
    for name, env_id in TASKS.items():
        run(folder, command, "train", env_id, "--steps", "1024", "--out", name, "--quiet")
        policy = "--policy", name
        run(
            folder, command, "evaluate", env_id, *policy, "--episodes", "2", "--out", f"{name}-test"
        )
        run(folder, command, "video", env_id, *policy, "--out", f"{name}.mp4")
        summary = json.loads((folder / f"{name}-test/summary.json").read_text())
        require(summary["steps"] > 0 and summary["violations"] == 0, f"Unsafe: {summary}")
        for made in (f"{name}-test/report.html", f"{name}.mp4"):
            require((folder / made).stat().st_size > 5000, f"{made} is all but empty.")


def run(folder, *command):
    print("+", shlex.join(str(part) for part in command).splitlines()[0], flush=True)
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    require(result.returncode == 0, result.stdout + result.stderr)
    return result.stdout + result.stderr


def require(condition, message):
    if not condition:
        sys.exit(message)


if __name__ == "__main__":
    main()
