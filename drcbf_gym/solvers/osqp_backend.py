"""The same QP sent to OSQP, as an independent check on the compiled solver."""

import itertools
import signal

import numpy as np

from drcbf_gym.trusted.arrays import Array

_TOLERANCE = 1e-10
_MOST_VARYING = 16
_FARTHEST = 1e3  # ranges of the input. OSQP's error grows with the correction.


def check_patterns(varying: np.ndarray) -> None:
    if varying.sum(axis=1).max() > _MOST_VARYING:
        raise ValueError(
            f"A constraint's coefficients vary for more than {_MOST_VARYING} inputs, which is "
            'too many sign patterns to write out. Call the filter itself, with solver="auto".'
        )


def written_out(constraints: Array, varying: np.ndarray) -> tuple[Array, Array]:
    """Constraints as `qp` reads them, written out as A u + c ≥ 0.

    `varying[i, j]` says whether constraint i has two coefficients for input j. Leading axes are
    kept.
    """
    inputs = varying.shape[1]
    check_patterns(varying)
    sources, columns = [], []
    for i, flags in enumerate(varying):
        choices = [(1 + j, 1 + inputs + j) if flag else (1 + j,) for j, flag in enumerate(flags)]
        for pattern in itertools.product(*choices):
            sources.append(i)
            columns.append(pattern)
    return constraints[..., np.array(sources)[:, None], columns], constraints[..., sources, 0]


def nearest(
    coefficients: Array, offsets: Array, low: Array, high: Array, proposal: Array
) -> Array | None:
    """OSQP's nearest u with A u + c ≥ 0, or None unless it finds one that checks out."""
    import osqp
    from scipy import sparse

    lengths = np.linalg.norm(coefficients, axis=1)
    if not np.isfinite(offsets).all() or (offsets[lengths == 0] < 0).any():
        return None
    identity, used = np.eye(len(proposal)), lengths > 0
    normals = np.vstack([coefficients[used] / lengths[used, None], identity])
    # Solve for the correction, in units of the worst violation, so that tolerances are relative.
    lower = np.concatenate([-offsets[used] / lengths[used], low]) - normals @ proposal
    upper = np.concatenate([np.full(used.sum(), np.inf), high - proposal])
    unit = lower.max(initial=-upper.min())
    if unit <= 0:
        return proposal.copy()
    if unit > _FARTHEST * (high - low).max():
        return None
    # Aim just inside each constraint, since OSQP may stop just outside what it aims for.
    lower[: used.sum()] += 10 * _TOLERANCE * unit
    problem = osqp.OSQP()  # a new one each time: a warm start makes answers depend on the past
    problem.setup(
        sparse.csc_matrix(identity),
        np.zeros(len(proposal)),
        sparse.csc_matrix(normals),
        np.clip(lower / unit, -1e20, 1e20),
        np.clip(upper / unit, -1e20, 1e20),
        eps_abs=_TOLERANCE,
        eps_rel=0.0,
        max_iter=20_000,
        polishing=False,  # it prints
        verbose=False,
    )
    result = problem.solve(raise_error=False)
    if result.info.status_val == osqp.SolverStatus.OSQP_SIGINT:  # it has swallowed the signal
        signal.raise_signal(signal.SIGINT)
    if result.info.status != "solved":
        return None
    action = np.clip(proposal + unit * result.x, low, high)
    return action if (coefficients @ action + offsets >= 0).all() else None
