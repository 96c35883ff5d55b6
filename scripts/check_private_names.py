"""A lint rule: no package of drcbf_gym reads or imports another's underscored names."""

import ast
import sys
from collections import defaultdict
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[1] / "drcbf_gym"


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def definitions(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif is_on_self(node) and isinstance(node.ctx, ast.Store):
            yield node.attr


def is_on_self(node):
    return isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("self", "cls")


def faults(source):
    """A name counts as a package's own if that package defines it. Other libraries' pass."""
    trees = {path: ast.parse(path.read_bytes()) for path in sorted(source.rglob("*.py"))}
    package_of = {path: path.relative_to(source).parts[0].removesuffix(".py") for path in trees}
    owners = defaultdict(set)
    for path, tree in trees.items():
        for name in definitions(tree):
            owners[name].add(package_of[path])
    for path, tree in trees.items():
        for node in ast.walk(tree):
            used = {}
            if isinstance(node, ast.Attribute):
                used = {node.attr: owners[node.attr]}
            elif isinstance(node, ast.ImportFrom) and node.module.startswith(f"{source.name}."):
                used = {alias.name: {node.module.split(".")[1]} for alias in node.names}
            for name, packages in used.items():
                if is_private(name) and packages and package_of[path] not in packages:
                    yield f"{path}:{node.lineno}: {name} is private to {min(packages)}"


if __name__ == "__main__":
    sys.exit("\n".join(faults(SOURCE)) or 0)
