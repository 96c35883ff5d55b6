import pytest

from scripts.paper import cruise


@pytest.mark.parametrize(
    ("name", "least"), [("HOCBF", -0.586), ("kDRCBF", 0.894), ("rDRCBF", 0.276)]
)
@pytest.mark.slow
def test_case_2_has_the_margins_of_an_independent_simulation(name, least):
    # The disturbance repeats each 2π s, so the deepest dip has come by then.
    run = cruise.case_2_run(cruise.case_2_filters()[name], seconds=13)
    assert run.least_margin[0] == pytest.approx(least, abs=0.002)
    assert run.osqp_difference < 1e-7
