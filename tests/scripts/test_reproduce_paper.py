import pytest

from scripts.paper import brakes, cruise


@pytest.mark.parametrize(
    ("name", "least"), [("HOCBF", -0.586), ("kDRCBF", 0.894), ("rDRCBF", 0.276)]
)
def test_case_2_has_the_margins_of_an_independent_simulation(name, least):
    # The disturbance repeats each 2π s, so the deepest dip has come by then.
    run = cruise.case_2_run(cruise.case_2_filters()[name], seconds=13)
    assert run.least_margin[0] == pytest.approx(least, abs=0.002)
    assert run.osqp_difference < 1e-7


@pytest.mark.parametrize(("method", "crossings", "guaranteed"), [("kdrcbf", 0, 1), ("hocbf", 3, 0)])
def test_three_seeds_of_the_table_for_real_brakes(method, crossings, guaranteed):
    for scenario in brakes.SCENARIOS.values():
        drive = brakes.drive(scenario, brakes.SEEDS[:3], method=method)
        assert (drive.violations, drive.guaranteed) == (crossings, guaranteed)
