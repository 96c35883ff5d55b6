"""A serial arm with its full rigid-body dynamics, of the size and build of a table-top robot."""

import casadi as ca
import numpy as np

from drcbf_gym import Bounds, System

PHYSICS_DT, SUBSTEPS, TORQUE = 0.01, 5, 2.0
DT = PHYSICS_DT * SUBSTEPS

# For each link: its joint's axis, the joint's distance along x from the one before, its mass, its
# centre of mass along x, its inertia about that, and the joint's damping. There is no gravity.
_LINKS = (
    (2, 0.0, 7.3, 0.0, (0.33, 0.33, 0.03), 1.0),
    (1, 0.1, 3.1, 0.0, (0.04, 0.014, 0.04), 1.0),
    (0, 0.0, 0.09, 0.0, (2e-5, 4e-4, 4e-4), 0.1),
    (1, 0.4, 1.6, -0.2, (0.003, 0.032, 0.032), 0.1),
    (0, 0.0, 0.93, 0.13, (0.001, 0.011, 0.011), 0.1),
    (1, 0.321, 0.02, 0.0, (1e-5, 1e-5, 1e-5), 0.1),
    (0, 0.0, 0.31, 0.04, (0.002, 0.0006, 0.0025), 0.1),
)
_ARMATURE = 0.04
ANGLES, SPEED = np.array([1.7, 0.9, 1.5, 1.1, 1.5, 0.55, 1.5]), 2.0


def _rotation(axis, angle):
    i, j = (axis + 1) % 3, (axis + 2) % 3
    rotation = ca.SX.eye(3)
    rotation[i, i] = rotation[j, j] = ca.cos(angle)
    rotation[i, j], rotation[j, i] = -ca.sin(angle), ca.sin(angle)
    return rotation


def _vector(values):
    return ca.sparsify(ca.SX(ca.DM(values)))


def _torques(q, v, a):
    """Inverse dynamics, by the recursive Newton-Euler algorithm."""
    spin = turning = acceleration = ca.SX(3, 1)
    links = []
    for k, (axis, offset, mass, centre, inertia, _) in enumerate(_LINKS):
        rotation, unit = _rotation(axis, q[k]), _vector(np.eye(3)[axis])
        joint, middle = _vector([offset, 0, 0]), _vector([centre, 0, 0])
        acceleration = rotation.T @ _at(joint, acceleration, spin, turning)
        spin = rotation.T @ spin
        turning = rotation.T @ turning + ca.cross(spin, unit * v[k]) + unit * a[k]
        spin = spin + unit * v[k]
        force = mass * _at(middle, acceleration, spin, turning)
        moment = _vector(inertia) * turning + ca.cross(spin, _vector(inertia) * spin)
        links.append((axis, rotation, joint, force, moment + ca.cross(middle, force)))
    torques, force, moment = [], ca.SX(3, 1), ca.SX(3, 1)
    for axis, rotation, joint, own_force, own_moment in reversed(links):
        torques.insert(0, (moment + own_moment)[axis])
        force = rotation @ (force + own_force)
        moment = rotation @ (moment + own_moment) + ca.cross(joint, force)
    return ca.vertcat(*torques)


def _at(point, acceleration, spin, turning):
    return acceleration + ca.cross(turning, point) + ca.cross(spin, ca.cross(spin, point))


def _functions():
    q, v, a, u = (ca.SX.sym(name, 7) for name in "qvau")
    damping, zeros = np.array([link[-1] for link in _LINKS]), ca.SX(7, 1)
    mass = ca.jacobian(_torques(q, zeros, a), a) + _ARMATURE * ca.SX.eye(7)
    diagonal, factor, order = ca.ldl(ca.densify(ca.tril2symm(ca.tril(mass))), False)
    rates = ca.ldl_solve(u - damping * v - _torques(q, v, zeros), diagonal, factor, order)
    inverse = ca.ldl_solve(ca.densify(ca.SX.eye(7)), diagonal, factor, order)
    x = ca.vertcat(q, v)
    return (
        ca.Function("accelerations", [x, u], [ca.cse(rates)]),
        ca.Function("inverse_mass", [x], [ca.cse(inverse)]),
    )


def arm(disturbance=0.1, is_sampled=True):
    """By a semi-implicit Euler step, or in continuous time. The disturbance is a torque."""
    accelerations, inverse_mass = _functions()

    def dynamics(x, u):
        return ca.vertcat(*x[7:], accelerations(ca.vertcat(*x), ca.vertcat(*u)))

    def step(x, u):
        v = ca.vertcat(*x[7:]) + PHYSICS_DT * dynamics(x, u)[7:]
        return ca.vertcat(ca.vertcat(*x[:7]) + PHYSICS_DT * v, v)

    def spread(x):
        inverse = inverse_mass(ca.vertcat(*x))
        if is_sampled:
            return ca.vertcat(PHYSICS_DT * (PHYSICS_DT * inverse), PHYSICS_DT * inverse)
        return ca.vertcat(0 * inverse, inverse)

    sizes = np.append(ANGLES, [SPEED] * 7)
    return System(
        14,
        **({"step": step, "substeps": SUBSTEPS} if is_sampled else {"dynamics": dynamics}),
        disturbance_matrix=spread if disturbance else None,
        disturbances=Bounds([-disturbance] * 7, [disturbance] * 7) if disturbance else None,
        inputs=Bounds([-TORQUE] * 7, [TORQUE] * 7),
        domain=Bounds(-sizes, sizes),
    )


def limits():
    def within(i, size):
        return lambda x: size - abs(x[i])

    return {f"x[{i}]": within(i, size) for i, size in enumerate([*ANGLES, *[SPEED] * 7])}
