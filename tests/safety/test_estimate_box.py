"""A constraint on an estimate must serve every true state that the estimate allows."""

from drcbf_gym import KDRCBF, Bounds, SafetyFilter, System


def test_the_rate_is_bounded_at_the_true_state_and_not_at_the_reading():
    """A reading of 0.8 allows a true state on the barrier, where the drift is 1 and not 0.64."""
    system = System(1, lambda x: x**2, lambda x: [1], inputs=Bounds([-5], [5]))
    barrier = KDRCBF(lambda x: 1 - x[0], 2.0)
    noisy = SafetyFilter(system, barrier, 0.001, noise=Bounds([-0.2], [0.2]))
    assert -1.1 < noisy([0.8], [5]).action[0] <= -1
    assert SafetyFilter(system, barrier, 0.001)([0.8], [5]).action[0] > -1
