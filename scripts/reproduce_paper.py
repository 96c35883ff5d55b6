"""Reproduce the simulations of Wang, Xiao and Zhang (arXiv 2508.01601), then add real brakes.

It prints tables and draws figures. docs/paper.md explains them.
"""

import argparse
import time
from pathlib import Path

from paper import brakes, cruise, figures, tables, uav

_CELLS = "Episodes of 20 with a violation, and in brackets the least margin in m"


def reproduce(out: Path) -> None:
    case_1 = cruise.case_1()
    print(tables.over_seeds("Case 1: rough disturbances", case_1, "m"), flush=True)
    figures.cruise_case(case_1, "Case 1: rough disturbances (first seed)", out / "paper-case1.png")

    case_2 = cruise.case_2()
    print(tables.margins("Case 2: smooth disturbances", case_2, tables.REFERENCE), flush=True)
    figures.cruise_case(case_2, "Case 2: smooth disturbances", out / "paper-case2.png")

    case_3 = cruise.case_3()
    print(tables.margins("Case 3: k and r", case_3), flush=True)
    figures.sweeps(case_3, out / "paper-case3.png")

    example_2 = uav.example_2()
    print(tables.over_seeds("Example 2: the UAV", example_2, "m²"), flush=True)
    figures.flight(example_2, out / "paper-uav.png")

    print(tables.claims(case_1, case_2, case_3, example_2))
    runs = [run for each in (case_1, case_2, case_3, example_2) for run in each.values()]
    hardest = max(run.largest_input for run in case_2.values()) / cruise.MASS
    print(f"In Case 2 the paper's controller asks for up to {hardest:.0f} m/s².")
    difference = max(run.osqp_difference for run in runs)
    print(f"On sampled states, OSQP's input differs by {difference:.0e} of the largest at most.\n")

    results = brakes.beyond()
    print(tables.drives(f"Real brakes, 10 Hz, full throttle. {_CELLS}", results))
    figures.real_brakes(results, out / "paper-brakes.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/paper"), help="folder for figures")
    parser.add_argument(
        "--tune-baselines",
        "--tune-rivals",
        action="store_true",
        help="print only the grid that tuned the car's baselines",
    )
    arguments = parser.parse_args()
    if arguments.tune_baselines:
        print(tables.drives(f"Tuning the baselines. {_CELLS}", brakes.tuning()))
        return
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {arguments.out}: {error.strerror}. Choose another.")
    reproduce(arguments.out)
    print(f"The figures are in {arguments.out}. CPU time: {time.process_time():.0f} s.")


if __name__ == "__main__":
    main()
