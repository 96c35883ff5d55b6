"""scripts/mutate.py is too slow for every run, so this keeps its faults in step with the code."""

from pathlib import Path

import drcbf_gym
from scripts.testbed.faults import FAULTS, FUZZER


def test_each_fault_has_one_place_and_its_tests():
    package, tests = Path(drcbf_gym.__file__).parent, Path(__file__).parent
    for name, fault in FAULTS.items():
        assert (package / fault.file).read_text(encoding="utf-8").count(fault.right) == 1, name
        assert fault.tests == FUZZER or all((tests / each).exists() for each in fault.tests.split())
