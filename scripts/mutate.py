"""Do the tests bite? Break the safety code in a copy, one way at a time, and expect a failure.

Each fault that is caught is noted in `--out`, so a stopped run resumes.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from testbed.faults import FAULTS, FUZZER

CHECKOUT = Path(__file__).resolve().parents[1]


def failing_test(fault):
    """The first test that the fault makes fail, or None."""
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch)
        for folder in ("drcbf_gym", "tests", "scripts"):
            shutil.copytree(CHECKOUT / folder, copy / folder)
        shutil.copy(CHECKOUT / "pyproject.toml", copy)
        path = copy / "drcbf_gym" / fault.file
        if path.read_text().count(fault.right) != 1:
            sys.exit(f"{fault.right!r} is no longer in {fault.file} exactly once. Update FAULTS.")
        path.write_text(path.read_text().replace(fault.right, fault.wrong))
        command = [
            "-m",
            "pytest",
            "-xq",
            "--tb=line",
            *(f"tests/{each}" for each in fault.tests.split()),
        ]
        if fault.tests == FUZZER:
            command = ["scripts/fuzz.py", "--stop-at-failure", "--jobs", "1", "--models", "1000"]
        result = subprocess.run(
            [sys.executable, *command],
            cwd=copy,
            env=os.environ | {"PYTHONPATH": scratch},
            capture_output=True,
            text=True,
        )
    if result.returncode not in (0, 1):
        sys.exit(f"The tests could not run:\n{result.stdout}{result.stderr}")
    failure = re.search(r"^(?:FAILED )?(tests/\S+|\{'.*'failed'.*\})", result.stdout, re.MULTILINE)
    return failure and failure[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="words in the faults' names")
    parser.add_argument("--out", type=Path, default=Path("runs/mutate.json"))
    options = parser.parse_args()
    words, caught = (
        options.only,
        json.loads(options.out.read_text()) if options.out.exists() else {},
    )
    options.out.parent.mkdir(parents=True, exist_ok=True)
    if not (chosen := [name for name in FAULTS if any(word in name for word in words)]):
        parser.error(f"No fault has such a name. They are: {', '.join(FAULTS)}.")
    survivors = 0
    for name in chosen:
        caught_by = caught[name] = caught.get(name) or failing_test(FAULTS[name])
        options.out.write_text(json.dumps(caught, indent=1))
        survivors += not caught_by
        print(f"{name}: {caught_by or 'NOT CAUGHT'}", flush=True)
    return int(survivors > 0)


if __name__ == "__main__":
    sys.exit(main())
