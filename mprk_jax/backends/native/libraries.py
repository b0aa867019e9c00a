"""The outside functions that a kernel may call: the C library's, and some of SciPy's."""

import ctypes
import functools
import importlib
import re
from collections.abc import Sequence

import numpy as np

from mprk_jax.backends.native.code import Function
from mprk_jax.backends.native.numbers import DOUBLE, Number, in_each_lane
from mprk_jax.backends.native.rules import UnsupportedError

_SPECIAL, _LAPACK = "scipy.special.cython_special", "scipy.linalg.cython_lapack"

_SIGNATURES = {
    _SPECIAL: rb"double \((double, )+int __pyx_skip_dispatch\)",
    _LAPACK: rb"void \(((char|int|\w+_[sd]) \*(, )?)+\)",
}
"""A symbol of SciPy's starts with its module."""


def _called(symbol: str, operands: Sequence[Number], zeros: int = 0) -> Number:
    def call(*xs: Number) -> Number:
        code = xs[0].code
        return code.call(symbol, DOUBLE, 1, *xs, *[code.constant(0, np.dtype("i4"))] * zeros)

    return operands[0].code.apply(symbol, functools.partial(in_each_lane, call), *operands)


def from_c(name: str, *operands: Number) -> Number:
    return _called(name, operands)


def from_scipy(name: str, *operands: Number) -> Number:
    """Cython gives each function a last argument that means nothing to a caller."""
    return _called(f"{_SPECIAL}.{name}", operands, zeros=1)


def from_lapack(code: Function, name: str, pointers: list[str]) -> None:
    symbol = f"{_LAPACK}.{name}"
    code.module.declared[symbol] = f"declare void @{symbol}({', '.join(['ptr'] * len(pointers))})"
    code.do(f"call void @{symbol}({', '.join(f'ptr {x}' for x in pointers)})")


@functools.cache
def address_of_symbol(symbol: str) -> int | None:
    """Where one of SciPy's functions lies. The process itself has all others."""
    module, _, name = symbol.rpartition(".")
    if module not in _SIGNATURES:
        return None
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    for key, capsule in getattr(importlib.import_module(module), "__pyx_capi__", {}).items():
        if re.fullmatch(rf"(__pyx_fuse_\d+)?{name}", key):
            signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
            if re.fullmatch(_SIGNATURES[module], signature):
                return pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    raise UnsupportedError(f"`{name}`, which this SciPy does not export")
