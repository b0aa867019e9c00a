"""The outside functions that a kernel may call: the C library's, and SciPy's special functions."""

import ctypes
import functools
import re
from collections.abc import Callable

import numpy as np

from mprk_jax.backends.native.code import DOUBLE, Number, type_of
from mprk_jax.backends.native.rules import UnsupportedError

_SCIPY = "scipy."
"""The prefix of a symbol from `scipy.special.cython_special`."""


def _in_each_lane(
    symbol: str, extra: Callable[[Number], list[Number]], *operands: Number
) -> Number:
    def formula(*xs: Number) -> Number:
        code, lanes = xs[0].code, xs[0].lanes
        results = [
            code.call(symbol, DOUBLE, 1, *(x.lane(lane) for x in xs), *extra(xs[0]))
            for lane in range(lanes)
        ]
        vector = results[0] if lanes == 1 else Number(code, "poison", DOUBLE, lanes)
        for lane, result in enumerate(results if lanes > 1 else ()):
            text = (
                f"insertelement {type_of(DOUBLE, lanes)} {vector.text}, {result.typed}, i32 {lane}"
            )
            vector = code.value(text, DOUBLE, lanes)
        return vector

    return operands[0].code.apply(symbol, formula, *operands)


def from_c(name: str, *operands: Number) -> Number:
    return _in_each_lane(name, lambda _: [], *operands)


def from_scipy(name: str, *operands: Number) -> Number:
    """Cython gives each function a last argument that means nothing to a caller."""
    return _in_each_lane(_SCIPY + name, lambda x: [x.code.constant(0, np.dtype("i4"))], *operands)


@functools.cache
def address_of_symbol(symbol: str) -> int | None:
    """Where one of SciPy's functions of doubles lies. The process itself has all others."""
    if not symbol.startswith(_SCIPY):
        return None
    from scipy.special import cython_special

    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    for key, capsule in getattr(cython_special, "__pyx_capi__", {}).items():
        if re.fullmatch(rf"(__pyx_fuse_\d+)?{symbol.removeprefix(_SCIPY)}", key):
            signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
            if re.fullmatch(rb"double \((double, )+int __pyx_skip_dispatch\)", signature):
                return pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    raise UnsupportedError(f"`{symbol.removeprefix(_SCIPY)}`, which this SciPy does not export")
