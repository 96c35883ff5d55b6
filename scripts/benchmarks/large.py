"""The verifier on a 14-state arm with its full rigid-body dynamics."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import casadi as ca
import numpy as np
from testbed import arm

from drcbf_gym.trusted.expressions.graph import variables
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.native.taylor import expand, new_registers
from drcbf_gym.trusted.native.taylor_tape import record

BOXES = (0.005, 0.05, 0.1), (0.025, 0.15, 0.1), (0.05, 0.3, 0.3)  # in angle, speed and torque
_DESIGN = """
from drcbf_gym import design
from testbed import arm
safety = design(arm.arm(0.1, {is_sampled}), arm.limits(), arm.DT)
print(f"{{safety.tuning.kept:.0%}}")
"""


def arm_from_cold():
    print("| Model | Seconds | Peak memory | Domain kept |\n" + "| --- " * 4 + "|")
    for is_sampled in (True, False):
        with tempfile.TemporaryDirectory() as cache:
            start, code = perf_counter(), _DESIGN.format(is_sampled=is_sampled)
            kept = subprocess.check_output(
                [sys.executable, "-c", code],
                cwd=Path(__file__).parents[1],
                env=os.environ | {"DRCBF_GYM_CACHE": cache},
                text=True,
            )
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
        form = "five substeps" if is_sampled else "continuous time"
        print(f"| {form} | {perf_counter() - start:.0f} | {peak:.1f} GB | {kept.strip()} |")


def remainders(centres=20):
    """Each is the median over random centres. The truth is the largest among 4,000 corners."""
    z, nodes, random = ca.SX.sym("z", 21), variables(21), np.random.default_rng(0)
    rate = arm.arm(0, is_sampled=False).dynamics.symbolic(z)
    tape = record([], nodes, lower([rate], z, nodes))
    registers = new_registers(tape, 2)
    value, slopes = (ca.Function("f", [z], [each]) for each in (rate, ca.jacobian(rate, z)))
    print("| Box | First order | Second order | Truth | Second ÷ truth | At worst |")
    print("| --- " * 6 + "|")
    for box in BOXES:
        radius, found = np.repeat(box, 7), []
        for centre in random.uniform(-1, 1, (centres, 21)):
            offsets = random.choice([-1, 1], (21, 4000)) * radius[:, None]
            linear = value(centre).full() + slopes(centre).full() @ offsets
            row = []
            for order in (1, 2):
                expand()(registers, np.zeros(0), centre, radius, order)
                row.append((registers.quadratic_size + registers.error)[tape.outputs].max())
            truth = np.abs(value(centre[:, None] + offsets).full() - linear).max()
            found.append([*row, truth, row[1] / truth])
        cells = [*np.median(found, axis=0), np.max(found, axis=0)[-1]]
        print(f"| {box} |", *(f"{each:.2g} |" for each in cells))
