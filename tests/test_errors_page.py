"""The table of errors quotes messages that the source really holds."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def messages():
    """Each string of the source but the docstrings, with … where a value is put in."""
    for path in (ROOT / "drcbf_gym").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.JoinedStr):
                yield "".join(p.value if isinstance(p, ast.Constant) else "…" for p in node.values)
            elif isinstance(node, ast.Constant) and node not in docstrings:
                yield str(node.value)


def test_each_quoted_fragment_is_in_a_message():
    page = (ROOT / "docs" / "errors.md").read_text(encoding="utf-8")
    cells = re.findall(r"^\| (`.*?) \|", page, re.MULTILINE)
    fragments = re.findall(r"`(.*?)`", "".join(cells))
    source = "\n".join(messages())
    assert len(fragments) > 10
    patterns = {each: ".+".join(map(re.escape, each.split("…"))) for each in fragments}
    assert [each for each, pattern in patterns.items() if not re.search(pattern, source)] == []
