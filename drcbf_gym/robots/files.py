"""An MJCF or URDF file, compiled by MuJoCo once its meshes have been found."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

import mujoco

from drcbf_gym.trusted.errors import DesignError

_MESH_FORMATS = ".stl", ".obj", ".msh"
_PADDING = 0.001  # m, by which PyBullet takes a URDF's shapes to be larger
_PACKAGE = "package://"


@dataclass(frozen=True)
class RobotFile:
    """A compiled file, with what MuJoCo does not keep of a URDF. Joints go by their names."""

    model: mujoco.MjModel
    is_urdf: bool = False
    speeds: dict[str, float] = field(default_factory=dict)
    mimics: dict[str, str] = field(default_factory=dict)  # the joint that each follows


def load(path: str | os.PathLike[str], needs_inertia: bool) -> RobotFile:
    path = Path(path).expanduser().absolute()
    text = path.read_bytes()
    try:
        if b"<robot" in text and (root := ElementTree.fromstring(text)).tag == "robot":
            return _urdf(root, path, needs_inertia)
        if b"<mujoco" in text and path.suffix.lower() != ".xml":
            raise DesignError(f"MuJoCo reads an MJCF only if its name ends in .xml. Rename {path}.")
        spec = mujoco.MjSpec.from_file(str(path))
        for mesh in spec.meshes:
            if mesh.file.startswith(_PACKAGE):
                mesh.file = str(_find_mesh(mesh.file, path))
        return RobotFile(spec.compile())
    except DesignError:
        raise
    except (ValueError, ElementTree.ParseError) as error:
        cause = " ".join(str(error).split())
        raise DesignError(f"{path} cannot be read as an MJCF or URDF file: {cause}") from error


def _urdf(root: ElementTree.Element, path: Path, needs_inertia: bool) -> RobotFile:
    if any("xacro" in element.tag for element in root.iter()):
        raise DesignError(f"{path} still holds xacro macros. Run xacro on it, and load the result.")
    for link in root.findall("link"):
        for visual in link.findall("visual"):  # often in a format that MuJoCo does not read
            link.remove(visual)
    compiler = root.find("mujoco/compiler")
    mesh_folder = "" if compiler is None else compiler.get("meshdir", "")
    meshes = {}
    for index, mesh in enumerate(root.findall("link/collision/geometry/mesh")):
        found = _find_mesh(mesh.get("filename", ""), path, mesh_folder)
        if found.suffix.lower() not in _MESH_FORMATS:
            raise DesignError(f"MuJoCo does not read the mesh {found}. Convert it to STL or OBJ.")
        # MuJoCo knows a mesh by its base name, which two folders may share.
        name = f"{found.stem}-{index}{found.suffix.lower()}"
        meshes[name] = found.read_bytes()
        mesh.set("filename", name)

    speeds, mimics = {}, {}
    for joint in root.findall("joint"):
        name, limit, mimic = joint.get("name", ""), joint.find("limit"), joint.find("mimic")
        if limit is not None and (speed := float(limit.get("velocity", 0))) > 0:
            speeds[name] = speed
        if mimic is not None and joint.get("type") != "fixed":
            mimics[name] = mimic.get("joint", "")
            joint.remove(mimic)

    spec = mujoco.MjSpec.from_string(ElementTree.tostring(root, "unicode"), assets=meshes)
    spec.meshdir = ""
    spec.compiler.fusestatic = False  # so that a link on a fixed joint keeps its name
    for geom in spec.geoms:
        geom.margin = _PADDING
    if not needs_inertia:  # many files have only placeholders
        spec.compiler.balanceinertia = True
        spec.compiler.boundmass = spec.compiler.boundinertia = 1e-6
    return RobotFile(spec.compile(), True, speeds, mimics)


def _find_mesh(reference: str, path: Path, mesh_folder: str = "") -> Path:
    if reference.startswith(_PACKAGE):
        inside = Path(reference.removeprefix(_PACKAGE))
        installed = [Path(each) for each in _listed("ROS_PACKAGE_PATH")]
        installed += [Path(each, "share") for each in _listed("AMENT_PREFIX_PATH")]
        places = [folder / inside for folder in (*path.parents, *installed)]
        # The package's own folder may have been renamed.
        places += [folder.joinpath(*inside.parts[1:]) for folder in path.parents[:3]]
    else:
        inside = Path(reference.removeprefix("file://"))
        places = [path.parent / mesh_folder / inside, path.parent / inside]
    if mesh_folder:
        places.append(path.parent / mesh_folder / inside.name)
    for place in places:
        if place.is_file():
            return place
    raise DesignError(
        f"The mesh {reference!r} of {path} was not found. A relative path starts from the file's "
        "folder. A package is looked for in the folders above the file, in ROS_PACKAGE_PATH and in "
        "AMENT_PREFIX_PATH."
    )


def _listed(variable: str) -> list[str]:
    return [each for each in os.environ.get(variable, "").split(os.pathsep) if each]
