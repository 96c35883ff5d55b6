"""The filters that ours is timed against. Both solve the undisturbed, continuous-time problem."""

import os

os.environ["JAX_ENABLE_X64"] = "1"
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false " + os.getenv("XLA_FLAGS", "")

import jax
import jax.numpy as jnp
import numpy as np
import osqp
from cbfpy import CBF, CBFConfig
from scipy import sparse

from benchmarks.problems import FIRST_GAIN, LAST_GAIN


def cbfpy_filters(problem):
    """For one state and for a batch, at cbfpy's default tolerance and with its fastest back end."""

    class Config(CBFConfig):
        def f(self, z):
            return problem.drift(z, jnp)

        def g(self, z):
            return jnp.asarray(problem.input_matrix)

        def h_1(self, z):
            return problem.stacked(z, jnp)[0]

        def h_2(self, z):
            return problem.stacked(z, jnp)[1]

        def alpha(self, h):
            return LAST_GAIN * h

        def alpha_2(self, h):
            return FIRST_GAIN * h

    limits = problem.inputs
    config = Config(len(problem.domain), len(limits), limits.low, limits.high, backend="elastiqp")
    solve = CBF.from_config(config).safety_filter
    one, many = jax.jit(solve), jax.jit(jax.vmap(solve))
    return lambda x, u: np.asarray(one(x, u)), lambda x, u: np.asarray(many(x, u))


def osqp_filter(problem):
    """Rows by hand in numpy, and one OSQP problem that is updated and warm-started."""
    limits = problem.inputs
    size, count = len(limits), len(problem.fast) + len(problem.slow)
    identity = np.eye(size)
    upper = np.concatenate([np.full(count, np.inf), limits.high])
    solver = osqp.OSQP()
    solver.setup(
        sparse.csc_matrix(identity),
        np.zeros(size),
        sparse.csc_matrix(np.ones((count + size, size))),  # dense, so that the pattern stays
        -np.ones(count + size),
        upper,
        eps_abs=1e-5,
        eps_rel=1e-5,
        polishing=False,
        verbose=False,
    )

    def solve(x, u):
        gains, offsets = problem.rows(x)
        entries = np.vstack([gains, identity]).ravel(order="F")
        solver.update(q=-u, l=np.concatenate([-offsets, limits.low]), Ax=entries)
        return solver.solve(raise_error=False).x

    return solve
