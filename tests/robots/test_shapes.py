"""The spheres hold the whole of each shape, and the constraints bound MuJoCo's own distances."""

import itertools
import re

import mujoco
import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

from drcbf_gym import Bounds, System
from drcbf_gym.robots import Robot, spheres
from drcbf_gym.robots.shapes import Shape
from drcbf_gym.trusted.model.system import traced_constraint
from tests.robots.models import IIWA, RANDOM, Simulation, pendulum, random_tree


@pytest.fixture(scope="module")
def iiwa():
    return Robot.from_file(IIWA, 0.02, "velocity"), mujoco.MjModel.from_xml_path(str(IIWA))


def posed(model, q):
    data = mujoco.MjData(model)
    data.qpos = q
    mujoco.mj_kinematics(model, data)
    return data


def points_of(model, data, geom, count=2000):
    """Of the surface and the inside, as mixtures of the points that are extreme in a direction."""
    size, n = model.geom_size[geom], RANDOM.normal(size=(count, 3))
    n /= np.linalg.norm(n, axis=1, keepdims=True)
    ends = np.sign(n) * [0, 0, size[1]]
    match mujoco.mjtGeom(model.geom_type[geom]).name.removeprefix("mjGEOM_"):
        case "SPHERE":
            points = size[0] * n
        case "CAPSULE":
            points = size[0] * n + ends
        case "ELLIPSOID":
            points = size * n
        case "BOX":
            points = size * np.sign(n)
        case "CYLINDER":
            points = size[0] * n * [1, 1, 0] / np.linalg.norm(n[:, :2], axis=1)[:, None] + ends
        case "MESH":
            mesh = model.mesh(model.geom_dataid[geom])
            points = model.mesh_vert[mesh.vertadr[0] :][: mesh.vertnum[0]].astype(float)
    faces = points[ConvexHull(points).simplices]
    weights = RANDOM.dirichlet([0.5] * 3, (len(faces), max(4, 4 * count // len(faces))))
    surface = np.vstack([points, (weights @ faces).reshape(-1, 3)])
    points = np.vstack([surface, (surface + RANDOM.permutation(surface)) / 2])
    return points @ data.geom_xmat[geom].reshape(3, 3).T + data.geom_xpos[geom]


def farthest_outside(points, rows):
    return (cdist(points, rows[:, :3]) - rows[:, 3]).min(axis=1).max()


def test_the_iiwas_spheres_hold_its_meshes_and_stand_out_by_3_cm(iiwa):
    arm, model = iiwa
    data = posed(model, q := RANDOM.uniform(-2, 2, 7))
    fitted = arm.spheres(q)
    assert len(fitted) == model.ngeom == 8
    for geom, rows in enumerate(fitted.values()):
        points = points_of(model, data, geom)
        assert -0.005 < farthest_outside(points, rows) <= 0
        faces = ConvexHull(points).equations
        assert (faces[:, :3] @ rows[:, :3].T + faces[:, 3:] + rows[:, 3]).max() < 0.03


@pytest.mark.parametrize("seed", range(2))
def test_spheres_hold_every_kind_of_shape(seed):
    env = Simulation(random_tree(seed, bodies=8))
    robot, data = Robot.from_env(env), posed(env.model, q := RANDOM.uniform(-1, 1, env.model.nq))
    fitted = robot.spheres([*q, *0 * q])
    for geom, body in enumerate(env.model.geom_bodyid):
        rows = fitted[env.model.body(body).name]
        assert farthest_outside(points_of(env.model, data, geom, 500), rows) <= 1e-12


def test_the_enclosure_does_not_rest_on_the_search(monkeypatch):
    """Spheres on a box's corners hold its vertices with no radius at all."""
    corners = np.array([*itertools.product([-1.0, 1.0], repeat=3)])
    search = spheres._Search([Shape(corners)], 0.1)
    search.centres = corners
    monkeypatch.setattr(spheres._Search, "excess", 0.0)
    assert spheres._enclosing([Shape(corners)], search)[0].radii == pytest.approx(3**0.5, abs=1e-5)


def test_a_grippers_shapes_are_held_wherever_it_is(tmp_path):
    finger = (
        '<body name="finger" pos="0.3 0 0"><joint name="bend" range="-1 1"/>'
        '<joint name="reach" type="slide" axis="1 0 0" range="0 0.1"/>'
        '<geom name="finger" type="box" pos="0.03 0 0" size="0.03 0.01 0.01"/></body>'
    )
    (path := tmp_path / "arm.xml").write_text(xml := pendulum(body=finger))
    arm = Robot.from_file(path, 0.02, "velocity", 1, joints=["shoulder", "elbow"], tolerance=0.04)
    model, rows = Simulation(xml).model, arm.spheres([0.4, 0.7])["finger"]
    for held in itertools.product(np.linspace(-1, 1, 7), [0, 0.04, 0.1]):
        points = points_of(model, posed(model, [0.4, 0.7, *held]), model.geom("finger").id, 50)
        assert farthest_outside(points, rows) <= 0


def least(constraints, q):
    return np.min([b.symbolic(q.T).full()[0] for b in constraints.values()], axis=0)


def test_the_constraints_forbid_each_collision_that_mujoco_finds(iiwa):
    arm, _ = iiwa
    spec = mujoco.MjSpec.from_file(str(IIWA))
    spec.worldbody.add_geom(name="floor", type=mujoco.mjtGeom.mjGEOM_PLANE, size=[1, 1, 1])
    spec.worldbody.add_geom(name="ball", size=[0.15, 0, 0], pos=[0.4, 0, 0.5])
    model, domain = spec.compile(), arm.system.domain
    links = [g for g in range(model.ngeom) if not model.geom(g).name]
    cases = [
        (arm.above(0), [(model.geom("floor").id, g) for g in links[1:]]),
        (arm.clear_of([0.4, 0, 0.5], 0.15), [(model.geom("ball").id, g) for g in links[1:]]),
        (arm.self_collision(), [(a, b) for i, a in enumerate(links) for b in links[i + 2 :]]),
    ]
    shares = RANDOM.beta(0.3, 0.3, (500, 7)).clip(1e-6, 1 - 1e-6)  # often folded up
    poses = domain.low + shares * (domain.high - domain.low)
    datas = [posed(model, q) for q in poses]
    for constraints, pairs in cases:
        gaps = np.array(
            [min(mujoco.mj_geomDistance(model, d, *pair, 1, None) for pair in pairs) for d in datas]
        )
        is_allowed = least(constraints, poses) >= 0
        assert (gaps <= 0).sum() > 5 and gaps[is_allowed].min() > 0
        assert gaps[~is_allowed].max() < 0.06


def test_constraints_carry_their_links_names(iiwa):
    arm, _ = iiwa
    assert list(arm.above(0, links=["lbr_iiwa_link_7"])) == ["lbr_iiwa_link_7[0] above 0.0"]
    assert not any("link_0" in name or "link_1" in name for name in arm.above(0))
    with pytest.raises(ValueError, match="no link 'hand'"):
        arm.above(0, links=["hand"])


def test_neighbours_and_excluded_pairs_are_left_out():
    hand = '<body name="hand" pos="0.3 0 0"><joint axis="0 1 0"/><geom size="0.05"/></body>'
    excluded = '<contact><exclude body1="upper" body2="hand"/></contact>'
    pairs = [
        {re.sub(r"\[\d+\]", "", name) for name in Robot.from_env(Simulation(xml)).self_collision()}
        for xml in (pendulum(body=hand), pendulum(body=hand, rest=excluded))
    ]
    assert pairs == [{"hand clear of upper"}, set()]


def test_a_plane_is_kept_from_a_capsule_exactly_and_by_the_contact_margin():
    xml = pendulum().replace("<worldbody>", '<default><geom margin="0.001"/></default><worldbody>')
    constraints = Robot.from_env(Simulation(xml)).above(-0.5)
    assert least(constraints, np.array([[0.0, 0.5, 0, 0]])) == pytest.approx(
        0.5 - 0.3 * np.sin(0.5) - 0.022
    )


def test_each_ball_of_a_loop_keeps_its_own_centre():
    robot, constraints = Robot.from_env(Simulation(pendulum()), tolerance=0.2), {}
    for k in range(2):
        constraints |= robot.clear_of(lambda p: p.balls[3 * k : 3 * k + 3], 0.1)  # noqa: B023
    system: System = robot.system.replace(parameters={"balls": Bounds([-9] * 6, [9] * 6)})
    z = [0, 0, 0, 0, 0, 0, 3, 0, 0, 8]
    values = {name: traced_constraint(b, name, system)(z) for name, b in constraints.items()}
    assert values["upper[0] clear of ball 2"] - values["upper[0] clear of ball 1"] == pytest.approx(
        5, abs=0.01
    )


def test_the_plot_shows_each_sphere(iiwa, tmp_path):
    arm, _ = iiwa
    figure = arm.plot(np.zeros(7))
    figure.savefig(tmp_path / "fit.png", dpi=30)
    drawn = [patch.radius for patch in figure.axes[0].patches if hasattr(patch, "radius")]
    assert drawn == np.vstack([*arm.spheres(np.zeros(7)).values()])[:, 3].tolist()
