"""Which of a MuJoCo model's joints make up the robot, and refusing what is not modelled."""

from collections.abc import Iterator, Mapping, Sequence

import mujoco
import numpy as np
from mujoco import MjModel, mjtBias, mjtDyn, mjtEq, mjtGain, mjtJoint, mjtObj, mjtTrn, mjtWrap

from drcbf_gym.trusted.checks import as_tuple
from drcbf_gym.trusted.errors import DesignError

_JOINT_TRANSMISSIONS = mjtTrn.mjTRN_JOINT, mjtTrn.mjTRN_JOINTINPARENT
_CALLBACKS = "control", "passive"


def name_of(model: MjModel, kind: str, index: int) -> str:
    """The name of a "joint", a "body" or the like. One that has none gets its kind and number."""
    code = getattr(mjtObj, f"mjOBJ_{kind.upper()}")
    return mujoco.mj_id2name(model, code, int(index)) or f"{kind} {index}"


def ancestry(model: MjModel, body: int) -> list[int]:
    """The body and those that carry it, short of the world."""
    return [int(body), *ancestry(model, model.body_parentid[body])] if body else []


def driven_joint(model: MjModel, actuator: int) -> int | None:
    is_joint = mjtTrn(model.actuator_trntype[actuator]) in _JOINT_TRANSMISSIONS
    return int(model.actuator_trnid[actuator, 0]) if is_joint else None


def named_joints(model: MjModel, names: Sequence[str] | str) -> list[int]:
    known, names = [name_of(model, "joint", j) for j in range(model.njnt)], as_tuple(names)
    for name in names:
        if name not in known:
            raise ValueError(f"There is no joint {name!r}. The movable joints are {known}.")
    if not names or len({*names}) < len(names):
        raise ValueError(f"joints must name at least one joint, and each only once, not {names}.")
    return [known.index(name) for name in names]


def actuated_trees(model: MjModel) -> list[int]:
    """The joints of each tree that holds an actuator. With no such tree, every joint."""
    if not model.njnt:
        raise DesignError("The model has no movable joint, so there is nothing to filter.")
    driven = [driven_joint(model, a) for a in range(model.nactuator)]
    return whole_trees(model, [j for j in driven if j is not None] or range(model.njnt))


def whole_trees(model: MjModel, joints: Sequence[int]) -> list[int]:
    trees = model.dof_treeid[model.jnt_dofadr]
    return np.flatnonzero(np.isin(trees, trees[list(joints)])).tolist()


def without_grippers(model: MjModel, joints: list[int], mimics: Mapping[str, str]) -> list[int]:
    """Less the joints that are geared to each other, if no other joint rides on them."""
    names = {*mimics, *mimics.values()}
    geared = {j for j in joints if name_of(model, "joint", j) in names}
    for e in np.flatnonzero(model.eq_type == int(mjtEq.mjEQ_JOINT)):
        geared |= {model.eq_obj1id[e], model.eq_obj2id[e]}
    rest = [j for j in joints if j not in geared]
    return rest if rest and not geared & _carriers(model, rest) else joints


def check_kinematics(model: MjModel, joints: list[int], mimics: Mapping[str, str]) -> None:
    """Refuse whatever keeps these joints from moving freely, as a tree on a fixed base."""
    for j in whole_trees(model, joints):
        kind = mjtJoint(model.jnt_type[j])
        if kind in (mjtJoint.mjJNT_FREE, mjtJoint.mjJNT_BALL):
            raise _unmodelled(
                f"the {_word(kind)} joint {name_of(model, 'joint', j)!r}",
                "A Robot is a tree of hinge and slide joints on a fixed base",
            )
    for j in sorted(_carriers(model, joints) - {*joints}):
        raise ValueError(
            f"The joint {name_of(model, 'joint', j)!r} carries others that are in joints. Add it."
        )
    names = [name_of(model, "joint", j) for j in joints]
    apart = "If it belongs to a gripper, leave the gripper out with from_file(joints=...)"
    for follower, leader in mimics.items():
        if follower in names:
            raise _unmodelled(f"the joint {follower!r}, which mimics {leader!r},", apart)
    for body in ancestry_of(model, joints):
        if model.body_mocapid[body] >= 0:
            raise _unmodelled(f"the mocap body {name_of(model, 'body', body)!r}", "Fix the base")
    for kind, index, moved in _couplings(model):
        if moved & {*joints}:
            raise _unmodelled(f"the {kind} {name_of(model, kind, index)!r}", apart)


def check_dynamics(model: MjModel, joints: list[int]) -> None:
    """Refuse each force on these joints that the model leaves out, other than contact."""
    for feature in _forces(model, joints):
        raise _unmodelled(feature, "Remove it, or write the model yourself as a System")


def ancestry_of(model: MjModel, joints: Sequence[int]) -> set[int]:
    return {body for j in joints for body in ancestry(model, model.jnt_bodyid[j])}


def _forces(model: MjModel, joints: list[int]) -> Iterator[str]:
    if model.opt.density or model.opt.viscosity:
        yield "the fluid (the options density and viscosity)"
    if model.opt.enableflags & int(mujoco.mjtEnableBit.mjENBL_SLEEP):
        yield "sleeping"
    if model.opt.disableactuator or is_disabled(model, "actuation"):
        yield "a disabled actuator"
    yield from (f"the callback mjcb_{c}" for c in _CALLBACKS if getattr(mujoco, f"get_mjcb_{c}")())
    for body in range(model.nbody):
        if model.body_plugin[body] >= 0 and _movers(model, body) & {*joints}:
            yield f"the plugin on the body {name_of(model, 'body', body)!r}"
    for j in joints:
        features = {
            "nonlinear spring": model.jnt_stiffnesspoly[j].any(),
            "nonlinear damping": model.dof_dampingpoly[model.jnt_dofadr[j]].any(),
            "plastic spring": model.jnt_plasticadr[j] >= 0,
            "force-limited actuatorgravcomp": model.jnt_actgravcomp[j]
            and model.jnt_actfrclimited[j],
        }
        name = name_of(model, "joint", j)
        yield from (f"the {each} of the joint {name!r}" for each in features if features[each])
    for a in range(model.nactuator):
        if driven_joint(model, a) not in (*joints, None) or _is_on_tendon(model, a):
            continue  # a tendon on the robot has been refused already
        transmission = mjtTrn(model.actuator_trntype[a])
        dynamics = mjtDyn(model.actuator_dyntype[a])
        gain, bias = mjtGain(model.actuator_gaintype[a]), mjtBias(model.actuator_biastype[a])
        features = {
            f"{_word(transmission)} transmission": transmission not in _JOINT_TRANSMISSIONS,
            f"{_word(dynamics)} dynamics": dynamics != mjtDyn.mjDYN_NONE,
            f"{_word(gain)} gain": gain != mjtGain.mjGAIN_FIXED,
            f"{_word(bias)} bias": bias not in (mjtBias.mjBIAS_NONE, mjtBias.mjBIAS_AFFINE),
            "delay": model.actuator_delay[a] > 0,
            "nonlinear damping": model.actuator_dampingpoly[a].any(),
            "plugin": model.actuator_plugin[a] >= 0,
        }
        name = name_of(model, "actuator", a)
        yield from (f"the {each} of the actuator {name!r}" for each in features if features[each])


def is_disabled(model: MjModel, flag: str) -> bool:
    bit = getattr(mujoco.mjtDisableBit, f"mjDSBL_{flag.upper()}")
    return bool(model.opt.disableflags & int(bit))


def _is_on_tendon(model: MjModel, actuator: int) -> bool:
    return mjtTrn(model.actuator_trntype[actuator]) == mjtTrn.mjTRN_TENDON


def _couplings(model: MjModel) -> Iterator[tuple[str, int, set[int]]]:
    """Each tendon, equality constraint and flex, with the joints on which it acts."""
    for t in range(model.ntendon):
        joints, bodies = set(), []
        for w in range(model.tendon_adr[t], model.tendon_adr[t] + model.tendon_num[t]):
            kind, target = mjtWrap(model.wrap_type[w]), model.wrap_objid[w]
            if kind == mjtWrap.mjWRAP_JOINT:
                joints.add(target)
            elif kind == mjtWrap.mjWRAP_SITE:
                bodies.append(model.site_bodyid[target])
            elif kind != mjtWrap.mjWRAP_PULLEY:
                bodies.append(model.geom_bodyid[target])
        yield "tendon", t, joints | _between(model, bodies)
    for e in range(model.neq):
        kind, ends = mjtEq(model.eq_type[e]), [model.eq_obj1id[e], model.eq_obj2id[e]]
        if kind == mjtEq.mjEQ_JOINT:
            yield "equality", e, {*ends}
        elif kind in (mjtEq.mjEQ_CONNECT, mjtEq.mjEQ_WELD):
            on_sites = mjtObj(model.eq_objtype[e]) == mjtObj.mjOBJ_SITE
            yield "equality", e, _between(model, model.site_bodyid[ends] if on_sites else ends)
    for f in range(model.nflex):
        vertices = model.flex_vertbodyid[model.flex_vertadr[f] :][: model.flex_vertnum[f]]
        nodes = model.flex_nodebodyid[model.flex_nodeadr[f] :][: model.flex_nodenum[f]]
        yield "flex", f, _between(model, [0, *(body for body in (*vertices, *nodes) if body > 0)])


def _movers(model: MjModel, body: int) -> set[int]:
    return {*np.flatnonzero(np.isin(model.jnt_bodyid, ancestry(model, body))).tolist()}


def _between(model: MjModel, bodies: Sequence[int]) -> set[int]:
    """The joints that move some of these bodies against the others."""
    movers = [_movers(model, body) for body in bodies] or [set()]
    return set.union(*movers) - set.intersection(*movers)


def _carriers(model: MjModel, joints: Sequence[int]) -> set[int]:
    """The joints that move any of these, themselves included."""
    return {k for j in joints for k in _movers(model, model.jnt_bodyid[j]) if k <= j}


def _word(member: object) -> str:
    return str(member).rpartition("_")[2].lower()


def _unmodelled(feature: str, remedy: str) -> DesignError:
    return DesignError(f"{feature[0].upper()}{feature[1:]} is not modelled. {remedy}.")
