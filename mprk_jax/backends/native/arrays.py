"""The three forms of an array: numbers in registers, a buffer, or a recipe for its entries."""

from __future__ import annotations

import abc
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mprk_jax.backends.native.addresses import (
    Address,
    Index,
    Sum,
    address_of,
    flatten,
    number_of,
)
from mprk_jax.backends.native.numbers import Number
from mprk_jax.backends.native.workspace import Memory

if TYPE_CHECKING:
    from mprk_jax.backends.native.builder import Builder

Shape = tuple[int, ...]


class Kind(NamedTuple):
    """The type of one member's array. It is `wide` if the members of a batch differ in it."""

    shape: Shape
    dtype: np.dtype
    wide: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def with_padding(shape: Shape, padding: int) -> Shape:
    return (*shape[:-1], shape[-1] + padding) if padding else shape


def indices(shape: Sequence[int]) -> Iterator[Index]:
    return itertools.product(*map(range, shape))


class Array(abc.ABC):
    """An array whose entries can be read. Every index given to it must be in range."""

    costly = False
    """Whether reading an entry twice would compute it twice."""
    contiguous = True
    """Whether neighbours along the last axis are best read as one vector."""
    depth = 0
    """The longest chain of recipes behind an entry."""

    def __init__(self, builder: Builder, kind: Kind) -> None:
        self.builder, self.kind = builder, kind
        (self.shape, self.dtype, self.wide), self.size = kind, kind.size

    @abc.abstractmethod
    def at(self, index: Index) -> Number: ...


class Unset(Array):
    """An array whose entries do not matter, so that nothing need be copied from it."""

    def at(self, index: Index) -> Number:
        return self.builder.code.constant(0, self.dtype)


class Registers(Array):
    """A small array, with a number for each entry."""

    def __init__(self, builder: Builder, kind: Kind, entries: list[Number]) -> None:
        super().__init__(builder, kind)
        self.entries = entries

    def at(self, index: Index) -> Number:
        flat, code = flatten(index, self.shape), self.builder.code
        if not self.entries:
            return code.constant(0, self.dtype)
        if not isinstance(flat, Sum):
            return self.entries[flat]
        chosen, place = self.entries[0], number_of(code, flat)
        for i, entry in enumerate(self.entries):
            chosen = chosen if entry is chosen else place.equals(i).where(entry, chosen)
        return chosen

    load = at

    def put(self, index: Index, value: Number) -> None:
        flat = flatten(index, self.shape)
        if not isinstance(flat, Sum):
            self.entries[flat] = value
            return
        place = number_of(self.builder.code, flat)
        self.entries = [place.equals(i).where(value, old) for i, old in enumerate(self.entries)]


class Buffer(Array):
    """An array in memory. The lanes of each entry of a wide one lie side by side.

    Its rows may be followed by `padding`, which is never an entry, so that each is whole vectors.
    """

    def __init__(
        self,
        builder: Builder,
        kind: Kind,
        memory: Memory,
        known: np.ndarray | None = None,
        padding: int = 0,
    ) -> None:
        super().__init__(builder, kind)
        self.memory, self.known, self.padding = memory, known, padding
        self._layout = with_padding(kind.shape, padding)

    def reshaped(self, shape: Shape) -> Buffer:
        """With padding, the rows must stay as they are."""
        assert not self.padding or shape[-1] == self.shape[-1]
        known = None if self.known is None else self.known.reshape(shape)
        kind = self.kind._replace(shape=shape)
        return Buffer(self.builder, kind, self.memory, known, self.padding)

    def address(self, index: Index) -> Address:
        code, lanes, flat = self.builder.code, self.memory.lanes, flatten(index, self._layout)
        if lanes > 1:
            flat = flat * lanes + Sum(0, ((code.ramp(lanes), 1),))
        address = address_of(code, self.memory.pointer, self.dtype, flat * self.memory.spacing)
        is_row = self.padding and index[-1] == Sum(0, ((code.ramp(self.shape[-1]), 1),))
        return address._replace(padding=self.padding) if is_row else address

    def at(self, index: Index) -> Number:
        flat, code = flatten(index, self._layout), self.builder.code
        if self.known is not None and not isinstance(flat, Sum):
            return code.constant(self.known.flat[flat], self.dtype)
        if (self.memory, flat) not in code.seen:
            code.seen[self.memory, flat] = self.load(index)
        return code.seen[self.memory, flat]

    def load(self, index: Index) -> Number:
        """As `at`, for a buffer that is still being written."""
        self.builder.workspace.read(self.memory, flatten(index, self.shape))
        return self.address(index).load()

    def put(self, index: Index, value: Number) -> None:
        """Set an entry. Lanes that are idle keep theirs, if they can come to read it."""
        builder, memory, address = self.builder, self.memory, self.address(index)
        builder.workspace.write(memory)
        if builder.mask is None or memory.lanes == 1 or not memory.bit:
            address.store(value)
            return
        is_shared = builder.outlives_region(memory)
        with builder.code.only_if(is_shared):
            address.store(value, builder.mask)
        with builder.code.only_if(lambda: not is_shared()):
            address.store(value)


class Recipe(Array):
    """An array whose entries are computed where they are read, until it is given a `buffer`."""

    def __init__(
        self,
        builder: Builder,
        kind: Kind,
        compute: Callable[[Index], Number],
        sources: Sequence[Array] = (),
        *,
        costly: bool = True,
        contiguous: bool = True,
        elementwise: bool = False,
    ) -> None:
        super().__init__(builder, kind)
        self.compute = compute
        self.buffer: Buffer | None = None
        self.costly = costly or any(x.costly for x in sources)
        self.contiguous = contiguous and all(x.contiguous for x in sources)
        self.depth = 1 + max((x.depth for x in sources), default=0)
        self.operands = [x for x in sources if elementwise and x.shape == kind.shape]
        """The arrays that are read at the same index, and so can share its loop."""
        self.uses = 1

    def keep_in(self, buffer: Buffer) -> None:
        self.buffer, self.costly, self.contiguous, self.depth = buffer, False, True, 0

    def at(self, index: Index) -> Number:
        if self.buffer is not None:
            return self.buffer.at(index)
        seen = self.builder.code.seen
        if (self, index) not in seen:
            seen[self, index] = self.compute(index)
        return seen[self, index]
