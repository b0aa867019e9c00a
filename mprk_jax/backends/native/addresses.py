"""Positions in an array, and the loads and stores that they call for.

A position is kept as a sum of multiples of numbers. That shows when the lanes of a vector read
neighbours, which is one load, and when they need a gather.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mprk_jax.backends.native.code import Function
from mprk_jax.backends.native.numbers import BOOL, INDEX, Number, suffix_of, type_of

_BYTE = np.dtype(np.uint8)


class Sum:
    """`constant + sum(factor * number)`, over `terms` of which there is at least one."""

    __slots__ = ("constant", "terms")

    def __init__(self, constant: int, terms: tuple[tuple[Number, int], ...]) -> None:
        self.constant, self.terms = constant, terms

    def __add__(self, other: Position) -> Sum:
        if isinstance(other, Sum):
            return Sum(self.constant + other.constant, self.terms + other.terms)
        return Sum(self.constant + other, self.terms)

    def __mul__(self, factor: int) -> Position:
        if factor == 0:
            return 0
        return Sum(self.constant * factor, tuple((x, f * factor) for x, f in self.terms))

    __radd__, __rmul__ = __add__, __mul__

    def __hash__(self) -> int:
        return hash((self.constant, self.terms))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sum) and (self.constant, self.terms) == (
            other.constant,
            other.terms,
        )


Position = int | Sum
Index = tuple[Position, ...]


def position_of(number: Number) -> Position:
    return int(number.known) if number.known is not None else Sum(0, ((number.to(INDEX), 1),))


def number_of(code: Function, position: Position) -> Number:
    if not isinstance(position, Sum):
        return code.constant(position, INDEX)
    first, *rest = (x if factor == 1 else x * factor for x, factor in position.terms)
    total = sum(rest, first)
    return total + position.constant if position.constant else total


def lanes_of(index: Index) -> int:
    return max([1, *(x.lanes for p in index if isinstance(p, Sum) for x, _ in p.terms)])


def flatten(index: Index, shape: Sequence[int]) -> Position:
    flat: Position = 0
    for position, size in zip(index, shape, strict=True):
        flat = flat * size + position
    return flat


class Address(NamedTuple):
    """Where the `lanes` of one number lie: side by side from `pointer`, or each at its own."""

    code: Function
    pointer: str
    dtype: np.dtype
    lanes: int
    scattered: bool
    padding: int = 0
    """So many entries after them hold nothing, and may be read and written too."""

    @property
    def _kept(self) -> np.dtype:
        return _BYTE if self.dtype == BOOL else self.dtype

    def _by_lane(self, verb: str, mask: Number | None = None) -> tuple[str, list[str], list[str]]:
        """The name of a gather or a scatter, and the types and values of its shared operands."""
        name = f"llvm.masked.{verb}.{suffix_of(self._kept, self.lanes)}.v{self.lanes}p0"
        types = [f"<{self.lanes} x ptr>", "i32", type_of(BOOL, self.lanes)]
        values = self.pointer, self._kept.itemsize, "splat (i1 true)" if mask is None else mask.text
        return name, types, [f"{t} {v}" for t, v in zip(types, values, strict=True)]

    @property
    def _padded(self) -> Address:
        return self._replace(lanes=self.lanes + self.padding, padding=0)

    def load(self, volatile: bool = False) -> Number:
        if self.padding and not self.scattered:
            return self._padded.load().resized(self.lanes)
        vector = type_of(self._kept, self.lanes)
        verb = "load volatile" if volatile else "load"
        text = f"{verb} {vector}, ptr {self.pointer}, align {self._kept.itemsize}"
        if self.scattered:
            name, types, operands = self._by_lane("gather")
            self.code.module.declare(vector, name, [*types, vector])
            text = f"call {vector} @{name}({', '.join(operands)}, {vector} poison)"
        return self.code.fresh(text, self._kept, self.lanes).to(self.dtype)

    def store(self, value: Number, mask: Number | None = None) -> None:
        """With a `mask`, the other lanes keep what they have."""
        if self.padding and not self.scattered:
            return self._padded.store(value.spread(self.lanes).resized(self._padded.lanes))
        if mask is not None and not self.scattered:
            # Or else LLVM makes this a masked store, which is slow on AMD's Zen.
            value = mask.where(value, self.load(volatile=True))
        value = value.to(self._kept).spread(self.lanes)
        text = f"store {value.typed}, ptr {self.pointer}, align {self._kept.itemsize}"
        if self.scattered:
            name, types, operands = self._by_lane("scatter", mask)
            self.code.module.declare("void", name, [type_of(self._kept, self.lanes), *types])
            text = f"call void @{name}({value.typed}, {', '.join(operands)})"
        self.code.do(text)


def address_of(code: Function, pointer: str, dtype: np.dtype, position: Position) -> Address:
    """The address of entry `position` after `pointer`."""
    entry = type_of(_BYTE if dtype == BOOL else dtype)

    def advance(pointer: str, offset: Number) -> str:
        return code.value(f"getelementptr {entry}, ptr {pointer}, {offset.typed}", INDEX, 1).text

    constant, terms = (
        (position.constant, position.terms) if isinstance(position, Sum) else (position, ())
    )
    shared = tuple(term for term in terms if term[0].lanes == 1)
    own = tuple(term for term in terms if term[0].lanes > 1)
    if shared:
        pointer = advance(pointer, number_of(code, Sum(0, shared)))
    if constant:
        pointer = advance(pointer, code.constant(constant, INDEX))
    lanes = own[0][0].lanes if own else 1
    if not own or own == ((code.ramp(lanes), 1),):
        return Address(code, pointer, dtype, lanes, False)
    return Address(code, advance(pointer, number_of(code, Sum(0, own))), dtype, lanes, True)
