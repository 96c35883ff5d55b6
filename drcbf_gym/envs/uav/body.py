"""The quadrotor's rigid body, integrated by PyBullet, which is loaded on first use."""

import contextlib
import importlib.util
import os
import re
import sys
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from gymnasium.error import DependencyNotInstalled

from drcbf_gym.envs.uav.airframe import GRAVITY, PHYSICS_DT
from drcbf_gym.envs.uav.vectors import LEVEL, ZERO, Quaternion, Vector

URDF = Path(__file__).with_name("quadrotor.urdf")

_STDERR = 2
_BANNER = re.compile(rb"pybullet build time: [^\n]*\n")
_import_lock = threading.Lock()


def load_pybullet() -> ModuleType:
    """Import PyBullet without the banner that it prints from C."""
    with _import_lock, contextlib.nullcontext() if "pybullet" in sys.modules else _no_banner():
        import pybullet
    return pybullet


@contextlib.contextmanager
def _no_banner() -> Iterator[None]:
    # C writes to the descriptor, whatever sys.stderr is. Other threads share it, so what they
    # write meanwhile is passed on.
    with contextlib.ExitStack() as stack:
        try:
            stderr = stack.enter_context(os.fdopen(os.dup(_STDERR), "wb"))
            held = stack.enter_context(tempfile.TemporaryFile())
        except OSError:  # no stderr, or nowhere to hold it: no reason not to fly
            held = None
        if held is None:
            yield
            return
        os.dup2(held.fileno(), _STDERR)
        try:
            yield
        finally:
            os.dup2(stderr.fileno(), _STDERR)
            held.seek(0)
            stderr.write(_BANNER.sub(b"", held.read()))


class Client:
    """A windowless PyBullet world that holds one quadrotor, whose body id is `drone`.

    Pass `id` to every PyBullet call, and drop it on `close`: PyBullet hands it out again.
    """

    def __init__(self) -> None:
        self.api = api = load_pybullet()
        self.id: int = api.connect(api.DIRECT)  # with `options`, as in BulletClient, it prints
        if self.id < 0:
            raise RuntimeError("PyBullet has no free client. Close the environments not in use.")
        self._disconnect = weakref.finalize(self, _disconnect, api, self.id)
        self.drone: int = api.loadURDF(
            str(URDF), flags=api.URDF_USE_INERTIA_FROM_FILE, physicsClientId=self.id
        )

    def close(self) -> None:
        self._disconnect()  # a finalizer runs at most once


def _disconnect(api: ModuleType, client: int) -> None:
    if api.isConnected(physicsClientId=client):
        api.disconnect(physicsClientId=client)


class BodyState(NamedTuple):
    """The centre of mass's motion and the body's rotation, in world axes."""

    position: Vector
    orientation: Quaternion = LEVEL
    velocity: Vector = ZERO
    angular_velocity: Vector = ZERO


# Given the physics step's index and the thirteen numbers of a BodyState, returns the force and
# torque in world axes. Plain floats are the quickest way into compiled code.
Drive = Callable[..., tuple[Vector, Vector]]


class Body:
    """Advances a `BodyState` under gravity and a `Drive`. It keeps no state between calls.

    The client is opened when needed, so a copy, or a body that was closed, gets its own.
    """

    def __init__(self) -> None:
        if not (sys.modules.get("pybullet") or importlib.util.find_spec("pybullet")):
            raise DependencyNotInstalled(
                "The quadrotor needs PyBullet, which is compiled as it installs. In a clone: "
                'pip install ".[quadrotor]". The car and DRCBF/UAVPoint-v0 work without it.'
            )
        self._client: Client | None = None

    def advance(self, state: BodyState, drive: Drive, steps: int) -> BodyState:
        client = self._client or self._connect()
        api, drone, world = client.api, client.drone, client.id
        push, twist, integrate = api.applyExternalForce, api.applyExternalTorque, api.stepSimulation
        read_pose, read_velocity = api.getBasePositionAndOrientation, api.getBaseVelocity
        frame = api.WORLD_FRAME

        # PyBullet rounds a pose on the way out. Writing it back each time makes the result
        # depend on `state` alone, so that a copy continues bit for bit.
        position, orientation, velocity, spin = state
        api.resetBasePositionAndOrientation(drone, position, orientation, world)
        api.resetBaseVelocity(drone, velocity, spin, world)
        for step in range(steps):
            force, torque = drive(step, *position, *orientation, *velocity, *spin)
            push(drone, -1, force, position, frame, world)  # the point is in world axes too
            twist(drone, -1, torque, frame, world)
            integrate(world)
            position, orientation = read_pose(drone, world)
            velocity, spin = read_velocity(drone, world)
        return BodyState(position, orientation, velocity, spin)

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def _connect(self) -> Client:
        client = Client()
        api, world = client.api, client.id
        api.setGravity(0.0, 0.0, -GRAVITY, physicsClientId=world)
        api.setTimeStep(PHYSICS_DT, physicsClientId=world)
        api.changeDynamics(
            client.drone, -1, linearDamping=0.0, angularDamping=0.0, physicsClientId=world
        )
        self._client = client
        return client
