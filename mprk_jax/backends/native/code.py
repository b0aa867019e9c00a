"""LLVM IR as text: modules, their functions, and the branches and loops in those."""

from __future__ import annotations

import contextlib
import itertools
import struct
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mprk_jax.backends.native.numbers import DOUBLE, INDEX, Number, Operand, type_of

ALIGNMENT = 64
"""In bytes: a cache line, and the widest vector."""

_PURE = "willreturn memory(none)"


def _literal(value: ArrayLike, dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "0x" + struct.pack(">d", value if value == value else np.nan).hex()
    return str(value).lower()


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
