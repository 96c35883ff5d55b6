"""Named numbers and arrays that compiled code reaches through one pointer.

Numba passes a named tuple by value, which for dozens of arrays is slow to compile and to call. A
`Struct` keeps its fields in a table of 64-bit words, and compiled code holds the table's address.
"""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Self, get_args, get_origin, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)
from numba.np.arrayobj import populate_array

from drcbf_gym.trusted.arrays import Array

Vector = Annotated[Array, types.float64[::1]]
Matrix = Annotated[Array, types.float64[:, ::1]]
Stack = Annotated[Array, types.float64[:, :, ::1]]  # of matrices
Indices = Annotated[np.ndarray, types.int64[::1]]
Table = Annotated[np.ndarray, types.int64[:, ::1]]
Flags = Annotated[np.ndarray, types.boolean[::1]]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
_WORD = ir.IntType(64)


class Struct:
    """Subclass it with annotated fields, and build an instance by keyword.

    A field is an int, a float, a bool, one of the array types above, another struct, or a list of
    structs. Compiled code may write into the arrays. It may assign only to the numbers of a class
    that is declared with `is_mutable=True`.
    """

    kind: ClassVar[Any]  # numba's type for the class
    _words: np.ndarray
    _held: dict[str, Any]

    def __init_subclass__(cls, is_mutable: bool = False) -> None:
        fields, offset = {}, 0
        for name, hint in get_type_hints(cls, include_extras=True).items():
            if name not in Struct.__annotations__:
                fields[name] = offset, (kind := _numba_type(hint))
                offset += 1 + getattr(kind, "ndim", 0)
        cls.kind = StructType(f"{cls.__module__}.{cls.__qualname__}", fields, offset, is_mutable)

    def __init__(self, **fields: Any) -> None:
        if fields.keys() != self.kind.fields.keys():
            raise TypeError(f"Wrong or missing fields: {fields.keys() ^ self.kind.fields.keys()}")
        words = np.zeros(self.kind.words, np.int64)
        # Whatever the table points to is held here, and so lives as long.
        vars(self).update(_words=words, _held={}, address=words.ctypes.data)
        for name, value in fields.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        offset, kind = self.kind.fields[name]
        words, held = self._words, self._held
        if isinstance(kind, types.Array):
            is_right = (value.dtype, value.ndim) == (np.dtype(kind.dtype.name), kind.ndim)
            if not (is_right and value.flags.c_contiguous):
                raise TypeError(f"{name} must be a contiguous {kind}.")
            words[offset : offset + 1 + kind.ndim] = value.ctypes.data, *value.shape
        elif isinstance(kind, StructType):
            words[offset] = value.address
        elif isinstance(kind, StructListType):
            held[name] = np.array([each.address for each in value], np.int64)
            words[offset] = held[name].ctypes.data
        else:
            held[name] = value  # which may be the address of a program, and so its owner
            words.view(np.float64 if kind == types.float64 else np.int64)[offset] = value
            return
        vars(self)[name] = value

    def __getattr__(self, name: str) -> Any:
        """A number is read from the table, since compiled code may have changed it."""
        if name not in self.kind.fields:
            raise AttributeError(name)
        offset, kind = self.kind.fields[name]
        if kind == types.float64:
            return self._words.view(np.float64).item(offset)
        return bool(self._words[offset]) if kind == types.boolean else self._words.item(offset)

    def replace(self, **changes: Any) -> Self:
        """A struct that shares every field but these."""
        changed = type(self)(**self.__getstate__() | changes)
        changed._held["origin"] = self
        return changed

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.kind.fields}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        Struct.__init__(self, **fields)


class StructType(types.Type):
    def __init__(self, name: str, fields: dict[str, Any], words: int, is_mutable: bool) -> None:
        self.fields, self.words, self.is_mutable = fields, words, is_mutable
        super().__init__(name)


class StructListType(types.Type):
    def __init__(self, item: StructType) -> None:
        self.item = item
        super().__init__(f"list[{item}]")


def _numba_type(hint: Any) -> Any:
    if get_origin(hint) is Annotated:
        return get_args(hint)[1]
    if get_origin(hint) is list:
        return StructListType(get_args(hint)[0].kind)
    return _SCALARS.get(hint) or hint.kind


@register_model(StructType)
@register_model(StructListType)
class _Address(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD)


@unbox(StructType)
def _unbox(_: Any, struct: Any, c: Any) -> Any:
    number = c.pyapi.object_getattr_string(struct, "address")
    address = c.pyapi.long_as_longlong(number)
    c.pyapi.decref(number)
    return NativeValue(address, is_error=c.pyapi.c_api_error())


@infer_getattr
class _Fields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        return struct.fields[name][1] if name in struct.fields else None


def _slot(builder: Any, table: Any, index: Any, kind: Any = _WORD) -> Any:
    return builder.gep(builder.inttoptr(table, kind.as_pointer()), [index])


@lower_getattr_generic(StructType)
def _read(context: Any, builder: Any, struct: StructType, table: Any, name: str) -> Any:
    offset, kind = struct.fields[name]

    def load(word: int, stored: Any = _WORD) -> Any:
        value = builder.load(_slot(builder, table, _WORD(offset + word), stored))
        if not (struct.is_mutable and kind in _SCALARS.values()):
            # LLVM may then read it once, ahead of a loop that writes to an array.
            value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if kind == types.boolean:
        return builder.icmp_signed("!=", load(0), _WORD(0))
    if not isinstance(kind, types.Array):
        return load(0, context.get_value_type(kind))
    element = context.get_data_type(kind.dtype)
    shape, strides = (
        [load(1 + i) for i in range(kind.ndim)],
        [_WORD(context.get_abi_sizeof(element))],
    )
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    populate_array(array, load(0, element.as_pointer()), shape, strides, strides[-1], meminfo=None)
    return array._getvalue()


@lower_setattr_generic(StructType)
def _write(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    struct, given = signature.args
    offset, kind = struct.fields[name]
    if not (struct.is_mutable and kind in _SCALARS.values()):
        raise TypeError(f"Compiled code may not assign to {struct}.{name}.")
    value = context.cast(builder, args[1], given, kind)
    value = builder.zext(value, _WORD) if kind == types.boolean else value
    builder.store(value, _slot(builder, args[0], _WORD(offset), value.type))


@intrinsic
def item(_: Any, structs: Any, index: Any) -> tuple[Any, Callable[..., Any]]:
    """In numba code: `structs[index]`, for a field that is a list."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_slot(builder, *args))

    return structs.item(structs, types.int64), generate
