"""The PyBullet body under its rotors, against closed forms."""

import math
import xml.etree.ElementTree as ElementTree

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from drcbf_gym.envs.uav import airframe
from drcbf_gym.envs.uav.airframe import BODY_RADIUS, INERTIA
from drcbf_gym.envs.uav.body import URDF, Body, BodyState, Client

DT, G, HOVER = 0.002, 9.81, 9.81 / 4
ZERO = (0.0, 0.0, 0.0)
# Far from the origin, where a force applied at the wrong point would spin the body.
START = BodyState((30.0, -20.0, 10.0))


@pytest.fixture(scope="module")
def body():
    body = Body()
    yield body
    body.close()


def paper_drift(x, y, z):
    return np.array(
        [
            -0.1 * np.cos(0.08 * x),
            0.2 * np.sin(0.05 * y) * np.cos(0.1 * z),
            0.15 * np.cos(0.08 * x) * np.cos(0.06 * z),
        ]
    )


def rotors(commands, thrusts=None, wind=ZERO, cancel_drift=True):
    thrusts = np.array(commands, float) if thrusts is None else thrusts

    def drive(step, *state):
        air = tuple(np.array(wind) - cancel_drift * paper_drift(*state[:3]))
        return airframe.wrench(thrusts, tuple(commands), air, state[:3], state[3:7], state[7:10])

    return drive


def test_hovers_on_a_quarter_of_its_weight_from_each_rotor(body):
    end = body.advance(START, rotors([HOVER] * 4), 500)
    np.testing.assert_allclose(np.concatenate(end), np.concatenate(START), atol=1e-10)


def test_falls_freely_by_semi_implicit_euler_without_damping(body):
    end = body.advance(START, lambda *_: (ZERO, ZERO), 500)
    assert end.velocity == pytest.approx((0, 0, -G), abs=1e-10)
    assert end.position[2] == pytest.approx(10 - G * DT**2 * 500 * 501 / 2, abs=1e-10)


def test_spins_without_damping(body):
    end = body.advance(START._replace(angular_velocity=(0, 0, 2.0)), lambda *_: (ZERO, ZERO), 500)
    assert Rotation.from_quat(end.orientation).as_rotvec() == pytest.approx([0, 0, 2], abs=1e-6)


def test_a_spinning_body_precesses(body):
    end = body.advance(START._replace(angular_velocity=(1, 0, 3)), lambda *_: (ZERO, ZERO), 250)
    spin = Rotation.from_quat(end.orientation).inv().apply(end.angular_velocity)
    angle = 3 * (INERTIA[2] / INERTIA[0] - 1) * 0.5
    assert spin == pytest.approx([math.cos(angle), math.sin(angle), 3], abs=0.01)


@pytest.mark.parametrize("rotor", range(4))
def test_each_rotor_turns_the_body_about_where_the_urdf_draws_it(body, rotor):
    name = ("front_left", "rear_left", "rear_right", "front_right")[rotor]
    origin = ElementTree.parse(URDF).find(f".//visual[@name='rotor_{name}']/origin")
    arm = np.array(origin.get("xyz").split(), float)
    torque = np.cross(arm, [0, 0, 1.0]) + np.array([0, 0, 0.016 * (-1) ** (rotor + 1)])
    tilt = Rotation.from_rotvec([0.3, -0.5, 1.0])
    start = START._replace(orientation=tuple(tilt.as_quat()))
    end = body.advance(start, rotors(np.eye(4)[rotor]), 1)
    assert end.angular_velocity == pytest.approx(tilt.apply(torque / INERTIA) * DT)
    assert end.velocity == pytest.approx((tilt.apply([0, 0, 1.0]) - [0, 0, G]) * DT)


def test_a_held_torque_gives_the_quadratic_angle(body):
    end = body.advance(START, rotors([2.5, 2.5, 2.4, 2.4]), 100)
    rate = 0.2 * 0.11 / INERTIA[0]
    assert end.angular_velocity == pytest.approx((rate * 0.2, 0, 0), abs=1e-9)
    angle = Rotation.from_quat(end.orientation).as_rotvec()
    assert angle == pytest.approx([rate * DT**2 * 100 * 101 / 2, 0, 0], abs=1e-7)


def test_motors_lag_by_30_ms_and_keep_to_their_limits(body):
    thrusts = np.full(4, 2.0)
    body.advance(START, rotors([3.0, 100.0, -100.0, 2.0], thrusts), 15)
    limited = np.array([3, 2.5 * G / 4, 0, 2])
    assert thrusts == pytest.approx(limited + (2 - limited) / math.e)


def test_full_thrust_is_two_and_a_half_times_the_weight(body):
    end = body.advance(START, rotors([100.0] * 4, np.full(4, airframe.MAX_ROTOR_THRUST)), 1)
    assert end.velocity[2] == pytest.approx(1.5 * G * DT)


def test_drag_slows_a_coasting_body(body):
    end = body.advance(START._replace(velocity=(3.0, -4.0, 0.0)), rotors([HOVER] * 4), 1000)
    decay = math.exp(-0.2 * 2.0)  # ṡ = −0.2 s − 0.02 s² is a Bernoulli equation
    speed = 0.2 * 5 * decay / (0.2 + 0.02 * 5 * (1 - decay))
    assert end.velocity == pytest.approx((0.6 * speed, -0.8 * speed, 0), abs=1e-3)


def test_wind_and_the_papers_drift_accelerate_the_body(body):
    wind = (0.5, -1.0, 0.25)
    end = body.advance(START, rotors([HOVER] * 4, wind=wind, cancel_drift=False), 1)
    assert np.array(end.velocity) / DT == pytest.approx(wind + paper_drift(*START.position))


def test_the_loaded_model_has_the_stated_mass_inertia_and_size():
    client = Client()
    mass, _, inertia, *_ = client.api.getDynamicsInfo(client.drone, -1, client.id)
    shapes = client.api.getVisualShapeData(client.drone, physicsClientId=client.id)
    client.close()
    assert (mass, *inertia) == pytest.approx((airframe.MASS, *INERTIA))
    rotor_tips = [
        math.hypot(math.hypot(*at[:2]) + size[1], abs(at[2]) + size[0] / 2)
        for _, _, kind, size, _, at, *_ in shapes
        if kind == client.api.GEOM_CYLINDER
    ]
    assert 0.95 * BODY_RADIUS < max(rotor_tips) <= BODY_RADIUS
