"""Parts of a graph that differ only in what they read, such as one obstacle's and the next's.

Written as a loop they compile sooner, stay in the processor's cache, and fill its vector lanes.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from drcbf_gym.trusted.expressions.graph import Node, in_order

Groups = Sequence[Sequence[Node]]

_LEAST_TURNS, _LEAST_BODY = 8, 24


@dataclass(frozen=True)
class Loop:
    """`body` is the first turn's. Each leaf and each result has a node for every turn."""

    body: list[Node]
    leaves: list[tuple[Node, ...]]
    results: list[tuple[Node, ...]]


def loops_among(groups: Groups) -> list[Loop]:
    """A group's own operations are those that no other group needs, so no leaf reads a result."""
    if len(groups) < _LEAST_TURNS:
        return []
    orders = [in_order(group) for group in groups]
    readers = Counter(node for order in orders for node in order)
    alike: dict[object, list[tuple[list[Node], ...]]] = defaultdict(list)
    for group, order in zip(groups, orders, strict=True):
        own = dict.fromkeys(node for node in order if node.args and readers[node] == 1)
        places: dict[Node, int] = {}
        shape = []
        for node in own:
            # Whether an argument is a number decides how a minimum is written.
            args = [
                (places.setdefault(a, len(places)), _is_number(a), a.is_constant) for a in node.args
            ]
            shape.append((node.op, node.value, *args))
            places[node] = len(places)
        results = [node for node in dict.fromkeys(group) if node in own]
        leaves = [node for node in places if node not in own]
        alike[*shape, *map(places.get, results)].append(([*own], leaves, results))
    found = []
    for turns in alike.values():
        bodies, all_leaves, all_results = zip(*turns, strict=True)
        if len(turns) >= _LEAST_TURNS and len(bodies[0]) >= _LEAST_BODY:
            found.append(
                Loop(bodies[0], [*zip(*all_leaves, strict=True)], [*zip(*all_results, strict=True)])
            )
    return found


def after(loops: Sequence[Loop], outputs: Sequence[Node]) -> list[Node]:
    """The nodes that the outputs need, given the loops' results, which are among them."""
    return in_order(outputs, {node for loop in loops for each in loop.results for node in each})


def _is_number(node: Node) -> bool:
    return node.is_constant and not math.isnan(node.value)
