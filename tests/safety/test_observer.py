import pickle

import numpy as np
import pytest

from drcbf_gym import (
    HOCBF,
    KDRCBF,
    Bounds,
    ObservedSystem,
    Observer,
    ObserverCBF,
    SafetyFilter,
    System,
)

GAINS, DT = (2.0, 4.0), 0.002
PLANT = System(
    ("position", "velocity"),
    drift=lambda x: [x[1], 0],
    input_matrix=lambda x: [[0], [1]],
    disturbance_matrix=lambda x: np.eye(2),
    disturbances=Bounds([-1, -2], [1, 2]),
)
OBSERVED = ObservedSystem(PLANT, bandwidth=20, rates=(2, 6))


def position(x):
    return x[0]


def stepped(x, u, d):
    """Exact, for a disturbance that is constant through the step."""
    x, d = np.asarray(x), np.asarray(d)
    acceleration = np.asarray(u)[..., 0] + d[..., 1]
    rates = [x[..., 1] + d[..., 0] + acceleration * DT / 2, acceleration]
    return x + DT * np.stack(rates, axis=-1)


def smooth(t):
    return np.array([np.sin(2 * t), 2 * np.cos(3 * t)])


def pushed_at_the_wall(safety, disturbance):
    observer, x, positions = Observer(OBSERVED, DT), np.array([2.0, 0.0]), []
    observer.reset(x)
    for step in range(3000):
        result = safety(observer.extend(x)[: len(safety.system.states)], [-20.0])
        before, x = x, stepped(x, result.action, disturbance(step * DT))
        observer.update(before, result.action, x)
        positions.append((x[0], result.guaranteed))
    return np.array(positions).T


def test_the_row_cancels_the_estimate_and_pays_for_its_error():
    p, v, estimate, error = 1.5, -0.5, (0.3, -0.7), (0.2, 0.4)
    safety = SafetyFilter(OBSERVED, ObserverCBF(position, GAINS))
    psi = v + estimate[0] - error[0] + 2 * p
    rate = estimate[1] + 2 * (v + estimate[0]) - (2 - 20 * error[0])
    margin = (2 + 20) * error[0] + error[1]
    assert safety.levels([p, v, *estimate, *error])[0] == pytest.approx([p, psi])
    assert safety.constraints([p, v, *estimate, *error])[1] == pytest.approx(
        rate - margin + 4 * psi
    )


def test_the_estimate_follows_the_continuous_observer():
    observer, x, d = Observer(OBSERVED, DT), np.zeros(2), np.array([0.6, -1.5])
    observer.reset(x)
    for step in range(50):
        u = [np.sin(step)]
        before, x = x, stepped(x, u, d)
        observer.update(before, u, x)
    left = np.exp(-20 * 50 * DT)
    assert observer.estimate == pytest.approx(d * (1 - left))
    assert observer.error_bound == pytest.approx(
        np.array([1, 2]) * left + np.array([2, 6]) / 20 * (1 - left)
    )


def test_under_a_smooth_disturbance_it_is_safe_with_less_room_than_the_worst_case():
    ours, guaranteed = pushed_at_the_wall(
        SafetyFilter(OBSERVED, ObserverCBF(position, GAINS)), smooth
    )
    worst_case, _ = pushed_at_the_wall(SafetyFilter(PLANT, KDRCBF(position, GAINS)), smooth)
    blind, _ = pushed_at_the_wall(SafetyFilter(PLANT, HOCBF(position, GAINS)), smooth)
    assert blind.min() < 0 < ours.min()
    assert ours[1500:].mean() < worst_case[1500:].mean() / 2
    assert not guaranteed.any()


def test_a_jump_within_the_bounds_breaks_it_which_is_why_it_is_never_guaranteed():
    slow = ObservedSystem(PLANT, bandwidth=20, rates=0.05)
    safety, observer = SafetyFilter(slow, ObserverCBF(position, GAINS)), Observer(slow, DT)
    x, least = np.array([2.0, 0.0]), np.inf
    observer.reset(x)
    for step in range(2500):
        u = safety(observer.extend(x), [-20.0]).action
        before, x = x, stepped(x, u, [1 if step < 2000 else -1, 0])
        observer.update(before, u, x)
        least = min(least, x[0])
        assert least > 0 or step >= 2000
    assert least < -0.02


def test_each_row_of_a_batch_is_its_own_observer_and_resets_alone():
    random = np.random.default_rng(0)
    x, u, d = random.normal(size=(3, 2)), random.normal(size=(3, 1)), random.uniform(-1, 1, (3, 2))
    batch, single = Observer(OBSERVED, DT), Observer(OBSERVED, DT)
    batch.reset(x)
    batch.update(x, u, stepped(x, u, d))
    batch = pickle.loads(pickle.dumps(batch))
    batch.reset(x, mask=np.array([False, True, False]))
    for row in range(3):
        single.reset(x[row])
        if row != 1:
            single.update(x[row], u[row], stepped(x[row], u[row], d[row]))
        assert batch.extend(x)[row].tolist() == single.extend(x[row]).tolist()
    assert batch.estimate[1].tolist() == [0, 0] and batch.estimate[0].all()


def test_it_keeps_an_entry_that_it_cannot_see_and_stays_within_the_bounds():
    plant = PLANT.replace(
        drift=lambda x: [0, 0],
        disturbance_matrix=lambda x: [[x[1], 0], [0, 1]],
        disturbances=Bounds([0, -2], [1, 2]),
    )
    observer = Observer(ObservedSystem(plant, 20, 1), dt=1.0)
    observer.reset([0, 0])
    observer.update([0, 0], [-50], [3, 0])
    assert observer.estimate.tolist() == [0.5, 2]


def test_a_variant_is_still_observed():
    limited = OBSERVED.replace(inputs=Bounds([-1], [1]), bandwidth=5)
    assert (limited.bandwidth, limited.rates) == (5, (2, 6))
    assert limited.inputs == limited.plant.inputs == Bounds([-1], [1])


def started():
    observer = Observer(OBSERVED, DT)
    observer.reset(np.zeros((3, 2)))
    return observer


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: SafetyFilter(PLANT, ObserverCBF(position, GAINS)), "ObservedSystem"),
        (lambda: SafetyFilter(OBSERVED, KDRCBF(position, GAINS)), "needs a bound"),
        (lambda: SafetyFilter(OBSERVED, ObserverCBF(lambda x: 1 - x @ x, 1.0)), r"x\[:2\]"),
        (lambda: ObservedSystem(PLANT.replace(disturbances=None), 1, 1), "bound"),
        (lambda: ObservedSystem(PLANT, 1, (1, 2, 3)), "3 entries"),
        (lambda: ObservedSystem(PLANT, 0, 1), "bandwidth"),
        (
            lambda: ObservedSystem(
                PLANT.replace(disturbance_matrix=lambda x: np.ones((2, 2))), 1, 1
            ),
            "dependent",
        ),
        (lambda: Observer(PLANT, DT), "ObservedSystem"),
        (lambda: Observer(OBSERVED, DT).extend([0, 0]), "reset"),
        (lambda: started().extend([0, 0]), "one row for each"),
        (lambda: started().reset(np.zeros((3, 2)), mask=[0, 2, 1]), "one bool"),
        (lambda: started().extend(np.full((3, 2), np.nan)), "not finite"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        mistake()
