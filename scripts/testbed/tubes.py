"""Hands the verifier any plan at all, and flies that plan's controller independently of it."""

from dataclasses import dataclass

import numpy as np

from drcbf_gym.filters.backup_filter import BackupFilter, Tuning
from drcbf_gym.trusted.tube.plan import new_plan, tube_state
from drcbf_gym.trusted.tube.tube import UNBOUNDED
from drcbf_gym.trusted.tube.verifier import new_verifier, verify


@dataclass
class Tube:
    """Row k of each array is for step k. The last `period` rows repeat."""

    outcome: int
    states: np.ndarray
    inputs: np.ndarray
    gains: np.ndarray
    low: np.ndarray  # NaN where the verifier did not get
    high: np.ndarray
    period: int = 1

    def row(self, k):
        first = len(self.states) - self.period
        return np.where(k < first, k, first + (k - first) % self.period)

    def command(self, k, x, carry=(), pending=()):
        """The input that is issued at step k, where x is measured."""
        rows = self.row(k + np.arange(len(pending) + 1))
        late = np.ravel(pending) - self.inputs[rows[:-1]].ravel()
        error = np.hstack([x - self.states[rows[0]], carry, late])
        return self.inputs[rows[-1]] + self.gains[rows[0]][:, : len(error)] @ error

    def excess(self, k, x):
        """How far x lies beyond the box of step k. It is positive only outside."""
        k = self.row(k)
        return np.max(np.maximum(self.low[k] - x, x - self.high[k]))


def _always(x):
    """It reads every state, so that the tube follows them all."""
    return 2 + np.tanh(np.sum(x))


def verified(system, dt, x, states, inputs, gains, b=_always, block=64, **options):
    """`states` has a row for each step, and then the rest point or the orbit.

    The others are broadcast.

    With a delay, the first rows' inputs are the pending ones. The options are those of
    `BackupFilter` and of its `Tuning`.
    """
    states = np.array(states, float)
    (rows, n), m = states.shape, system.input_size
    own = {name: options.pop(name) for name in Tuning.__annotations__ if name in options}
    tuning = Tuning(
        rows - own.get("period", 1),
        block,
        0,
        np.ones(n + m + 1),
        np.ones(n + m),
        np.zeros((1, n + m)),
        **own,
    )
    model = BackupFilter(system, {"b": b}, dt, tuning, **options).model
    inputs, plan = np.broadcast_to(inputs, (rows, m)), new_plan(model)
    x = tube_state(model, np.array(x, float), inputs[: model.delay])
    plan.reference[:] = np.hstack([states, inputs])
    plan.linearised_at[:] = plan.reference[-1]
    plan.gains[..., : np.shape(gains)[-1]] = gains
    plan.low[:] = plan.high[:] = np.nan
    outcome = verify(new_verifier(model), plan, x)
    if outcome == UNBOUNDED and tuning.pieces > 1:  # its last row may hold only some of the pieces
        for row in np.flatnonzero(~np.isnan(plan.low).any(axis=1))[-1:]:
            plan.low[row] = plan.high[row] = np.nan
    return Tube(outcome, states, inputs, plan.gains, plan.low, plan.high, tuning.period)


def runge_kutta(rate, x, h):
    k1 = rate(x)
    k2 = rate(x + h / 2 * k1)
    k3 = rate(x + h / 2 * k2)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3))
