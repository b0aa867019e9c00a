"""The numbers that LLVM's instructions compute: their types, and their arithmetic."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import DTypeLike

from mprk_jax.core.types import PyTree

if TYPE_CHECKING:
    from mprk_jax.backends.native.code import Function

BOOL, INDEX, DOUBLE = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)

_SCALARS = {BOOL: "i1", np.dtype(np.float32): "float", DOUBLE: "double"} | {
    np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)
}
DTYPES = frozenset(_SCALARS)


@functools.cache
def type_of(dtype: np.dtype, lanes: int = 1) -> str:
    return _SCALARS[dtype] if lanes == 1 else f"<{lanes} x {_SCALARS[dtype]}>"


def suffix_of(dtype: np.dtype, lanes: int) -> str:
    """A type, as the name of an intrinsic spells it."""
    scalar = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else _SCALARS[dtype]
    return scalar if lanes == 1 else f"v{lanes}{scalar}"


def _binary(
    fold: Callable[[PyTree, PyTree], PyTree], floats: str, signed: str, unsigned: str = ""
) -> Any:
    """An operator of `Number`, from its instruction for each kind of type."""
    instructions = {"f": floats, "i": signed, "u": unsigned or signed, "b": unsigned or signed}
    compares = "cmp" in signed

    def apply(a: Number, b: Operand) -> Number:
        code, b = a.code, a.like(b)
        dtype = BOOL if compares else a.dtype
        if a.known is not None and b.known is not None and a.dtype.kind != "f":
            return code.constant(fold(*np.array([[a.known], [b.known]], a.dtype))[0], dtype)
        if a.dtype == BOOL and signed in ("and", "or"):
            for flag, other in ((a, b), (b, a)):
                if flag.known is not None:
                    return other if flag.known == (signed == "and") else flag
        lanes = max(a.lanes, b.lanes)
        operands = f"{a.spread(lanes).typed}, {b.spread(lanes).text}"
        return code.value(f"{instructions[a.dtype.kind]} {operands}", dtype, lanes)

    return apply


class Number:
    """One number, or one for each of several `lanes`. A constant is `known`."""

    __slots__ = ("code", "dtype", "known", "lanes", "text")

    def __init__(
        self, code: Function, text: str, dtype: np.dtype, lanes: int, known: Any = None
    ) -> None:
        self.code, self.text, self.dtype, self.lanes, self.known = code, text, dtype, lanes, known

    @property
    def typed(self) -> str:
        return f"{type_of(self.dtype, self.lanes)} {self.text}"

    def like(self, other: Operand) -> Number:
        """`other`, which may be a Python number, in this type."""
        return other if isinstance(other, Number) else self.code.constant(other, self.dtype)

    def spread(self, lanes: int) -> Number:
        """The same number in each of `lanes`."""
        if self.lanes == lanes:
            return self
        assert self.lanes == 1
        code, dtype, vector = self.code, self.dtype, type_of(self.dtype, lanes)
        if self.known is not None:
            return Number(code, f"splat ({self.typed})", dtype, lanes)
        first = code.value(f"insertelement {vector} poison, {self.typed}, i32 0", dtype, lanes)
        order = f"<{lanes} x i32> zeroinitializer"
        return code.value(f"shufflevector {first.typed}, {vector} poison, {order}", dtype, lanes)

    def resized(self, lanes: int) -> Number:
        """The first lanes of a vector, or all and then some that hold anything."""
        order = ", ".join(f"i32 {i if i < self.lanes else 'poison'}" for i in range(lanes))
        rest = f"{type_of(self.dtype, self.lanes)} poison, <{lanes} x i32> <{order}>"
        return self.code.value(f"shufflevector {self.typed}, {rest}", self.dtype, lanes)

    def lane(self, lane: int) -> Number:
        if self.lanes == 1:
            return self
        return self.code.value(f"extractelement {self.typed}, i32 {lane}", self.dtype, 1)

    def cast(self, instruction: str, dtype: np.dtype) -> Number:
        text = f"{instruction} {self.typed} to {type_of(dtype, self.lanes)}"
        return self.code.value(text, dtype, self.lanes)

    def to(self, dtype: DTypeLike) -> Number:
        """Converted as XLA does: a float saturates an integer, and NaN becomes 0."""
        old, new = self.dtype, np.dtype(dtype)
        if old == new:
            return self
        if self.known is not None and old.kind != "f":
            return self.code.constant(np.array(self.known, old).astype(new), new)
        if new == BOOL:
            return self.differs(0)
        if old.kind == "f" and new.kind == "f":
            return self.cast("fpext" if new.itemsize > old.itemsize else "fptrunc", new)
        if old.kind == "f":
            name = f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat.{suffix_of(new, self.lanes)}"
            return self.code.call(f"{name}.{suffix_of(old, self.lanes)}", new, self.lanes, self)
        if new.kind == "f":
            return self.cast("sitofp" if old.kind == "i" else "uitofp", new)
        if old == BOOL or new.itemsize > old.itemsize:
            return self.cast("sext" if old.kind == "i" else "zext", new)
        return self.cast("trunc" if new.itemsize < old.itemsize else "bitcast", new)

    def where(self, if_true: Operand, if_false: Operand) -> Number:
        """A choice by this flag. One of the two may be a Python number."""
        like = if_true if isinstance(if_true, Number) else if_false
        assert isinstance(like, Number)
        a, b = like.like(if_true), like.like(if_false)
        if self.known is not None or a is b:
            return a if self.known else b
        lanes = max(self.lanes, a.lanes, b.lanes)
        text = f"select {self.typed}, {a.spread(lanes).typed}, {b.spread(lanes).typed}"
        return self.code.value(text, a.dtype, lanes)

    def intrinsic(self, name: str, *others: Operand) -> Number:
        """LLVM's function `name`, whose operands and result have one type."""
        operands = [self, *map(self.like, others)]
        lanes = max(x.lanes for x in operands)
        name = f"llvm.{name}.{suffix_of(self.dtype, lanes)}"
        return self.code.call(name, self.dtype, lanes, *(x.spread(lanes) for x in operands))

    def times_plus(self, factor: Operand, term: Operand) -> Number:
        """`self * factor + term`, with one rounding if the processor has that instruction."""
        if self.dtype.kind == "f":
            return self.intrinsic("fmuladd", factor, term)
        return self & factor | term if self.dtype == BOOL else self * factor + term

    def max(self, other: Operand) -> Number:
        return self._extreme(self.like(other), larger=True)

    def min(self, other: Operand) -> Number:
        return self._extreme(self.like(other), larger=False)

    def _extreme(self, other: Number, larger: bool) -> Number:
        """It is NaN if either is, and 0 is larger than -0."""
        beats = operator.gt if larger else operator.lt
        a, b = (self, other) if other.known is None else (other, self)
        if a.dtype.kind == "f" and a.known == 0 and np.signbit(a.known) != larger:
            return (a >= b if larger else a <= b).where(a, b)
        chosen = beats(a, b).where(a, b)
        if a.dtype.kind != "f" or (a.known is not None and a.known == a.known):
            return chosen
        # The two orders differ only at a tie or a NaN, and the union of bits with a NaN is one.
        bits = np.dtype(f"i{a.dtype.itemsize}")
        one, two = (x.cast("bitcast", bits) for x in (chosen, beats(b, a).where(b, a)))
        union = (one | two).cast("bitcast", a.dtype)
        if not larger:
            return union
        return union.intrinsic("copysign", (one & two).cast("bitcast", a.dtype))

    def any(self) -> Number:
        """Whether this flag is set in any lane."""
        if self.lanes == 1:
            return self
        return self.code.call(f"llvm.vector.reduce.or.v{self.lanes}i1", BOOL, 1, self)

    __add__ = __radd__ = _binary(operator.add, "fadd", "add")
    __sub__ = _binary(operator.sub, "fsub", "sub")
    __mul__ = __rmul__ = _binary(operator.mul, "fmul", "mul")
    __truediv__ = _binary(lambda a, b: (a - np.fmod(a, b)) // b, "fdiv", "sdiv", "udiv")
    __mod__ = _binary(np.fmod, "", "srem", "urem")
    __and__ = _binary(operator.and_, "", "and")
    __or__ = _binary(operator.or_, "", "or")
    __xor__ = _binary(operator.xor, "", "xor")
    __lshift__ = _binary(operator.lshift, "", "shl")
    __rshift__ = _binary(operator.rshift, "", "ashr", "lshr")
    __lt__ = _binary(operator.lt, "fcmp olt", "icmp slt", "icmp ult")
    __le__ = _binary(operator.le, "fcmp ole", "icmp sle", "icmp ule")
    __gt__ = _binary(operator.gt, "fcmp ogt", "icmp sgt", "icmp ugt")
    __ge__ = _binary(operator.ge, "fcmp oge", "icmp sge", "icmp uge")
    equals = _binary(operator.eq, "fcmp oeq", "icmp eq")
    differs = _binary(operator.ne, "fcmp une", "icmp ne")

    def __rsub__(self, other: Operand) -> Number:
        return self.like(other) - self

    def __rtruediv__(self, other: Operand) -> Number:
        return self.like(other) / self

    def __neg__(self) -> Number:
        if self.dtype.kind != "f":
            return 0 - self
        return self.code.value(f"fneg {self.typed}", self.dtype, self.lanes)

    def __invert__(self) -> Number:
        return self ^ ~np.zeros((), self.dtype)

    def __abs__(self) -> Number:
        return self.intrinsic("fabs") if self.dtype.kind == "f" else (self < 0).where(-self, self)


Operand = Number | float
"""A plain number takes the type of the `Number` that it meets."""


def in_each_lane(formula: Callable[..., Number], *operands: Number) -> Number:
    """`formula` of single doubles, on doubles in as many lanes as the first has."""
    code, lanes = operands[0].code, operands[0].lanes
    results = [formula(*(x.lane(lane) for x in operands)) for lane in range(lanes)]
    vector = results[0] if lanes == 1 else Number(code, "poison", DOUBLE, lanes)
    for lane, result in enumerate(results if lanes > 1 else ()):
        text = f"insertelement {vector.typed}, {result.typed}, i32 {lane}"
        vector = code.value(text, DOUBLE, lanes)
    return vector
