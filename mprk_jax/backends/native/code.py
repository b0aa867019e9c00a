"""LLVM IR as text: modules, their functions, and the numbers that instructions compute."""

from __future__ import annotations

import contextlib
import functools
import itertools
import operator
import struct
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
from jaxtyping import DTypeLike
from numpy.typing import ArrayLike

from mprk_jax.core.types import PyTree

BOOL, INDEX, DOUBLE = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)
ALIGNMENT = 64
"""In bytes: a cache line, and the widest vector."""

_SCALARS = {BOOL: "i1", np.dtype(np.float32): "float", DOUBLE: "double"} | {
    np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)
}
DTYPES = frozenset(_SCALARS)
_PURE = "willreturn memory(none)"


@functools.cache
def type_of(dtype: np.dtype, lanes: int = 1) -> str:
    return _SCALARS[dtype] if lanes == 1 else f"<{lanes} x {_SCALARS[dtype]}>"


def suffix_of(dtype: np.dtype, lanes: int) -> str:
    """A type, as the name of an intrinsic spells it."""
    scalar = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else _SCALARS[dtype]
    return scalar if lanes == 1 else f"v{lanes}{scalar}"


def _literal(value: ArrayLike, dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "0x" + struct.pack(">d", value if value == value else np.nan).hex()
    return str(value).lower()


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


class Variable:
    """A number that can be set again. LLVM makes it a register."""

    def __init__(self, code: Function, dtype: np.dtype, lanes: int) -> None:
        self.code, self.dtype, self.lanes, self.name = code, dtype, lanes, code.name()
        code.entry.append(f"{self.name} = alloca {type_of(dtype, lanes)}")

    def get(self) -> Number:
        text = f"load {type_of(self.dtype, self.lanes)}, ptr {self.name}"
        return self.code.fresh(text, self.dtype, self.lanes)

    def set(self, value: Number) -> None:
        self.code.do(f"store {value.spread(self.lanes).typed}, ptr {self.name}")


Line = str | tuple[Callable[[], bool], list["Line"]]
"""An instruction, or some that are kept if a test passes once the function is complete."""


class Function:
    """A function being written. What it has `seen` in an enclosing scope is not computed again."""

    def __init__(self, module: Module, header: str) -> None:
        self.module, self.header = module, header
        self.entry: list[str] = []
        self.lines: list[Line] = []
        self.seen: dict[Hashable, Any] = {}
        self._constants: dict[Hashable, Number] = {}
        self._names = itertools.count()

    def name(self) -> str:
        return f"%v{next(self._names)}"

    def do(self, text: str) -> None:
        self.lines.append(text)

    def fresh(self, text: str, dtype: np.dtype, lanes: int) -> Number:
        """The result of an instruction that has to be run again, such as a load."""
        name = self.name()
        self.lines.append(f"{name} = {text}")
        return Number(self, name, dtype, lanes)

    def value(self, text: str, dtype: np.dtype, lanes: int) -> Number:
        found = self.seen.get((text, dtype))
        if found is None:
            found = self.seen[text, dtype] = self.fresh(text, dtype, lanes)
        return found

    def constant(self, value: ArrayLike, dtype: np.dtype) -> Number:
        value = dtype.type(value).item()
        key = _literal(value, dtype), dtype
        if key not in self._constants:
            self._constants[key] = Number(self, *key, 1, value)
        return self._constants[key]

    def ramp(self, lanes: int) -> Number:
        """The number of each lane."""
        if lanes not in self._constants:
            text = ", ".join(f"i64 {lane}" for lane in range(lanes))
            self._constants[lanes] = Number(self, f"<{text}>", INDEX, lanes)
        return self._constants[lanes]

    def call(self, name: str, dtype: np.dtype, lanes: int, *operands: Number) -> Number:
        """The result of a function that has no effects."""
        result = type_of(dtype, lanes)
        self.module.declare(result, name, [type_of(x.dtype, x.lanes) for x in operands])
        text = f"call {result} @{name}({', '.join(x.typed for x in operands)})"
        return self.value(text, dtype, lanes)

    def apply(self, name: str, formula: Callable[..., Number], *operands: Number) -> Number:
        """`formula(*operands)` of doubles, as a function that is written once for each width."""
        lanes = max(x.lanes for x in operands)
        name, kind = f"{name}.{lanes}", type_of(DOUBLE, lanes)
        if name not in self.module.functions:
            names = [f"%x{i}" for i in range(len(operands))]
            signature = ", ".join(f"{kind} {x}" for x in names)
            code = self.module.define(name, f"internal {kind} @{name}({signature}) {_PURE}")
            code.do(f"ret {formula(*(Number(code, x, DOUBLE, lanes) for x in names)).typed}")
        return self.call(name, DOUBLE, lanes, *(x.spread(lanes) for x in operands))

    def barrier(self) -> None:
        """No load or store is moved across this. It is no instruction."""
        if self.module.has_fences:
            self.do('fence syncscope("singlethread") seq_cst')

    def label(self, name: str) -> None:
        self.do(f"{name[1:]}:")

    def enter(self) -> str:
        """Start a new block, and return its name."""
        name = self.name()
        self.do(f"br label {name}")
        self.label(name)
        return name

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        count = len(self.seen)
        yield
        for _ in range(len(self.seen) - count):
            self.seen.popitem()

    @contextlib.contextmanager
    def only_if(self, test: Callable[[], bool]) -> Iterator[None]:
        outer, self.lines = self.lines, []
        with self.scope():
            yield
        outer.append((test, self.lines))
        self.lines = outer

    def leave_unless(self, flag: Number, target: str) -> None:
        stay = self.name()
        self.do(f"br {flag.typed}, label {stay}, label {target}")
        self.label(stay)

    @contextlib.contextmanager
    def when(self, flag: Number, then: str | None = None) -> Iterator[None]:
        """A branch that is taken if `flag` is set. It goes on at `then`, or else after itself."""
        end = self.name()
        self.leave_unless(flag, end)
        with self.scope():
            yield
        self.do(f"br label {then or end}")
        self.label(end)

    @contextlib.contextmanager
    def count(self, start: Number, stop: Number, step: Operand = 1) -> Iterator[Number]:
        """A loop from `start` to before `stop`, which runs at least once."""
        before, head = self.enter(), self.enter()
        latch, following, end = self.name(), self.name(), self.name()
        with self.scope():
            text = f"phi i64 [{start.text}, {before}], [{following}, {latch}]"
            counter = self.fresh(text, INDEX, 1)
            yield counter
            self.do(f"br label {latch}")
            self.label(latch)
            self.do(f"{following} = add nsw {counter.typed}, {counter.like(step).text}")
            again = Number(self, following, INDEX, 1) < stop
            self.do(f"br {again.typed}, label {head}, label {end}")
        self.label(end)

    @contextlib.contextmanager
    def repeat(self, goes_on: Callable[[], Number]) -> Iterator[None]:
        """A loop that turns while the flag is set in any lane."""
        head = self.enter()
        with self.scope(), self.when(goes_on().any(), then=head):
            yield

    def text(self) -> str:
        def kept(lines: list[Line]) -> Iterator[str]:
            for line in lines:
                if isinstance(line, str):
                    yield line
                elif line[0]():
                    yield from kept(line[1])

        return "\n".join([f"define {self.header} nounwind {{", *self.entry, *kept(self.lines), "}"])


class Module:
    """Functions, the outside ones that they call, and one block of constant `data`."""

    def __init__(self, has_fences: bool = True) -> None:
        self.has_fences = has_fences
        """PTX has none for a single thread."""
        self.functions: dict[str, Function] = {}
        self.declared: dict[str, str] = {}
        self.outlined: dict[Hashable, Any] = {}
        self.data = bytearray()
        self._places: dict[bytes, int] = {}

    def define(self, name: str, header: str) -> Function:
        self.functions[name] = Function(self, header)
        return self.functions[name]

    def declare(self, result: str, name: str, operands: list[str]) -> None:
        if name not in self.declared and name not in self.functions:
            pure = "" if name.startswith("llvm.") else f" nounwind {_PURE}"
            self.declared[name] = f"declare {result} @{name}({', '.join(operands)}){pure}"

    def place_of(self, array: np.ndarray) -> int:
        """Where `array` lies in the data, in bytes."""
        content = array.tobytes()
        if content not in self._places:
            self._places[content] = len(self.data)
            self.data += content + bytes(-len(content) % ALIGNMENT)
        return self._places[content]

    @property
    def symbols(self) -> list[str]:
        """The outside functions that it calls."""
        return [name for name in self.declared if not name.startswith("llvm.")]

    def text(self) -> str:
        return "\n".join([*self.declared.values(), *(f.text() for f in self.functions.values())])
