"""A program as a built-in Python function, for calls so short that any glue would double them.

The function reads the fields of numpy's C struct for an array, as an extension module would. Their
places are checked against a real array first.
"""

import ctypes
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.machine import Address, load
from drcbf_gym.trusted.native.program import Program

_HEADER = object.__basicsize__
_TYPE = _HEADER - 8
_DATA, _RANK, _SHAPE, _STRIDES, _DTYPE = (_HEADER + 8 * word for word in (0, 1, 2, 3, 5))
_FLOAT64 = np.dtype(np.float64)
_METH_FASTCALL = 0x80

_ASSEMBLY = f"""
%plan = type {{ ptr, i64, i64, i64, ptr, ptr, ptr }}
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)

define private ptr @field(ptr %object, i64 %offset) nounwind {{
  %place = getelementptr i8, ptr %object, i64 %offset
  %value = load ptr, ptr %place
  ret ptr %value
}}

; The data of a contiguous float64 vector of this length, or null for anything else.
define private ptr @vector(ptr %object, i64 %length, ptr %ndarray, ptr %float64) nounwind {{
  %type = call ptr @field(ptr %object, i64 {_TYPE})
  %is_array = icmp eq ptr %type, %ndarray
  br i1 %is_array, label %array, label %other
array:
  %dtype = call ptr @field(ptr %object, i64 {_DTYPE})
  %rank_place = getelementptr i8, ptr %object, i64 {_RANK}
  %rank = load i32, ptr %rank_place
  %is_float = icmp eq ptr %dtype, %float64
  %is_flat = icmp eq i32 %rank, 1
  %is_vector = and i1 %is_float, %is_flat
  br i1 %is_vector, label %flat, label %other
flat:
  %shape = call ptr @field(ptr %object, i64 {_SHAPE})
  %strides = call ptr @field(ptr %object, i64 {_STRIDES})
  %size = load i64, ptr %shape
  %stride = load i64, ptr %strides
  %is_sized = icmp eq i64 %size, %length
  %is_dense = icmp eq i64 %stride, 8
  %fits = and i1 %is_sized, %is_dense
  %data = call ptr @field(ptr %object, i64 {_DATA})
  %result = select i1 %fits, ptr %data, ptr null
  ret ptr %result
other:
  ret ptr null
}}

define ptr @run(ptr %self, ptr %arguments, i64 %count) nounwind {{
  %plan_data = call ptr @field(ptr %self, i64 {_DATA})
  %plan = load %plan, ptr %plan_data
  %program = extractvalue %plan %plan, 0
  %n = extractvalue %plan %plan, 1
  %p = extractvalue %plan %plan, 2
  %refusal = extractvalue %plan %plan, 3
  %ndarray = extractvalue %plan %plan, 4
  %float64 = extractvalue %plan %plan, 5
  %to_python = extractvalue %plan %plan, 6
  %has_three = icmp eq i64 %count, 3
  br i1 %has_three, label %unpack, label %refuse
unpack:
  %first = call ptr @field(ptr %arguments, i64 0)
  %second = call ptr @field(ptr %arguments, i64 8)
  %third = call ptr @field(ptr %arguments, i64 16)
  %x = call ptr @vector(ptr %first, i64 %n, ptr %ndarray, ptr %float64)
  %u = call ptr @vector(ptr %second, i64 %p, ptr %ndarray, ptr %float64)
  %out = call ptr @vector(ptr %third, i64 %p, ptr %ndarray, ptr %float64)
  %no_x = icmp eq ptr %x, null
  %no_u = icmp eq ptr %u, null
  %no_out = icmp eq ptr %out, null
  %no_input = or i1 %no_x, %no_u
  %misfit = or i1 %no_input, %no_out
  br i1 %misfit, label %refuse, label %compute
compute:
  %size = add i64 %n, %p
  %room = add i64 %p, 1
  %inputs = alloca double, i64 %size
  %outputs = alloca double, i64 %room
  %x_bytes = mul i64 %n, 8
  %u_bytes = mul i64 %p, 8
  %after_x = getelementptr double, ptr %inputs, i64 %n
  call void @llvm.memcpy.p0.p0.i64(ptr %inputs, ptr %x, i64 %x_bytes, i1 false)
  call void @llvm.memcpy.p0.p0.i64(ptr %after_x, ptr %u, i64 %u_bytes, i1 false)
  call void %program(ptr %inputs, ptr %outputs)
  call void @llvm.memcpy.p0.p0.i64(ptr %out, ptr %outputs, i64 %u_bytes, i1 false)
  %last_place = getelementptr double, ptr %outputs, i64 %p
  %last = load double, ptr %last_place
  %code = fptosi double %last to i64
  %answer = call ptr %to_python(i64 %code)
  ret ptr %answer
refuse:
  %refused = call ptr %to_python(i64 %refusal)
  ret ptr %refused
}}
"""


def as_builtin(program: Program, refusal: int) -> Callable[[Any, Any, Array], int]:
    """`call(x, u, out)`, for a program from x and u to as many values as u has, and then a code.

    It writes those values to `out`, and returns the code. It returns `refusal` unless all three are
    contiguous float64 vectors of the right lengths.
    """
    if not _layout_is_known():
        return lambda *_: refusal
    length = program.size - 1
    to_python = ctypes.cast(ctypes.pythonapi.PyLong_FromLongLong, ctypes.c_void_p).value
    address = program.lasting_address
    words = address, program.input_size - length, length, refusal
    plan = np.array([*words, id(np.ndarray), id(_FLOAT64), to_python], np.uint64).view(_Plan)
    plan.address = address
    signature = ctypes.PYFUNCTYPE(
        ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p
    )
    return signature(("PyCFunction_NewEx", ctypes.pythonapi))(ctypes.byref(_method()), plan, None)


class _Plan(np.ndarray):
    """What the built-in reads. It holds this for as long as it lives, and so the code too."""

    address: Address


class _Method(ctypes.Structure):
    """CPython's PyMethodDef."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


@cache
def _method() -> _Method:
    method = _Method(b"program", address := load(_ASSEMBLY), _METH_FASTCALL, None)
    # Built-ins point to both until the very end.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object((method, address)))
    return method


@cache
def _layout_is_known() -> bool:
    if sys.implementation.name != "cpython" or sys.maxsize < 2**32:
        return False
    probe = np.zeros(7)

    def word(address: int) -> int:
        return ctypes.c_uint64.from_address(address).value

    fields = [word(id(probe) + offset) for offset in (_TYPE, _DATA, _DTYPE)]
    return (
        fields == [id(np.ndarray), probe.ctypes.data, id(_FLOAT64)]
        and ctypes.c_int.from_address(id(probe) + _RANK).value == 1
        and [word(word(id(probe) + offset)) for offset in (_SHAPE, _STRIDES)] == [7, 8]
    )
