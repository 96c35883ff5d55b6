"""A snapshot as plain lists and strings, which mean the same under any CasADi and any Python.

Each operation is a name and its operands, which are the places of earlier operations. A leaf is
["state", index] or ["number", value]. Each entry of the result is a place, or null for zero.
"""

import math
from typing import Any

import casadi as ca

_UNARY = (
    "neg inv twice sq sqrt exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh "
    "acosh atanh erf fabs floor ceil sign not"
)
_BINARY = "add sub mul div pow constpow hypot atan2 fmin fmax lt le eq ne and or if_else_zero"
_OPERATIONS = {
    name: (getattr(ca, f"OP_{name.upper()}"), arity)
    for arity, names in ((1, _UNARY), (2, _BINARY))
    for name in names.split()
}
_NAMES = {code: name for name, (code, _) in _OPERATIONS.items()}


def written(function: ca.Function) -> tuple[list[list[Any]], list[int | None]]:
    """The operations, and the entries row by row."""
    operations: list[list[Any]] = []
    places: dict[int, int] = {}  # of the operation whose result each register holds
    entries: list[int | None] = [None] * function.numel_out(0)
    rows, columns = function.sparsity_out(0).get_triplet()
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if code == ca.OP_OUTPUT:
            entries[rows[writes[1]] * function.size2_out(0) + columns[writes[1]]] = places[reads[0]]
            continue
        if code == ca.OP_INPUT:
            operations.append(["state", reads[1]])
        elif code == ca.OP_CONST:
            operations.append(["number", function.instruction_constant(k)])
        elif code in _NAMES:
            operations.append([_NAMES[code], *(places[read] for read in reads)])
        else:
            raise ValueError("A function uses an operation that no filter can bound.")
        places[writes[0]] = len(operations) - 1
    return operations, entries


def read(operations: Any, entries: Any, size: int, rows: int) -> ca.Function:
    """The function of `size` states that was written. Anything malformed is a ValueError."""
    x = ca.SX.sym("x", size)
    states, results = ca.vertsplit(x), []

    def place(index: Any, among: list[ca.SX]) -> ca.SX:
        if type(index) is not int or not 0 <= index < len(among):
            raise ValueError(f"an operand is {index!r:.40}, which is not an earlier result")
        return among[index]

    for operation in operations:
        match operation:
            case ["state", index]:
                results.append(place(index, states))
            case ["number", float(value) | int(value)] if math.isfinite(value):
                results.append(ca.SX(float(value)))
            case [str(name), *reads] if _OPERATIONS.get(name, (0, -1))[1] == len(reads):
                build = ca.SX.unary if len(reads) == 1 else ca.SX.binary
                results.append(build(_OPERATIONS[name][0], *(place(i, results) for i in reads)))
            case _:
                raise ValueError(f"{operation!r:.40} is not an operation")
    matrix = ca.SX(rows, len(entries) // rows)
    for k, entry in enumerate(entries):
        if entry is not None:
            matrix[divmod(k, matrix.size2())] = place(entry, results)
    return ca.Function("traced", [x], [matrix])
