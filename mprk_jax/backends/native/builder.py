"""What a rule makes its result with: loops over entries, buffers and copies."""

from __future__ import annotations

import collections
import contextlib
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from mprk_jax.backends.native.addresses import Index, Sum, flatten, position_of
from mprk_jax.backends.native.arrays import (
    Array,
    Buffer,
    Kind,
    Recipe,
    Registers,
    Shape,
    indices,
    with_padding,
)
from mprk_jax.backends.native.code import Function
from mprk_jax.backends.native.numbers import INDEX, Number
from mprk_jax.backends.native.workspace import Memory, Workspace

SMALL = 6
"""An array of up to this many entries lives in registers, and its loops are written out."""

SHORT_AXIS = 3

SHORT_ROW = 16
"""A row of up to this many entries is one vector, however many registers that takes."""

MAX_DEPTH = 40
"""A longer chain of recipes is stored, which bounds Python's recursion."""


class Builder:
    """Writes array code into a function, for `lanes` members at once.

    A loop over an array that is not wide takes up to `width` of its entries at once instead.
    With a `spacing`, so many threads share the workspace, entry by entry.
    """

    def __init__(
        self, code: Function, lanes: int, width: int, small: int = SMALL, spacing: int = 1
    ) -> None:
        self.code, self.lanes, self.width, self.small = code, lanes, width, small
        self.workspace = Workspace(spacing)
        self.mask: Number | None = None
        """The lanes that are running, unless all are."""
        self.heat = 1.0
        """How often the operation at hand runs, beside the hottest of its name."""

    def integer(self, value: int) -> Number:
        return self.code.constant(value, INDEX)

    def lanes_for(self, kind: Kind) -> int:
        return self.lanes if kind.wide else 1

    def stride_for(self, size: int) -> int:
        """The entries that a vector loop over so many takes at once."""
        return size if size <= SHORT_ROW and self.width > 1 else self.width

    def padding_for(self, kind: Kind) -> int:
        """In the workspace. Part of a vector takes several instructions to store, and stalls."""
        size = kind.shape[-1] if len(kind.shape) > 1 else 1
        if kind.wide or not 2 < size <= SHORT_ROW:
            return 0
        return -size % min(self.width, 1 << (size - 1).bit_length())

    def make(
        self, kind: Kind, compute: Callable[[Index], Number], *sources: Array, **traits: bool
    ) -> Array:
        """The array with these entries. The `traits` are those of `Recipe`."""
        if kind.size <= self.small:
            return Registers(self, kind, [compute(index) for index in indices(kind.shape)])
        recipe = Recipe(self, kind, compute, sources, **traits)
        return self.stored(recipe) if recipe.depth > MAX_DEPTH else recipe

    def constant(self, array: np.ndarray) -> Array:
        kind, code = Kind(array.shape, array.dtype, False), self.code
        if array.size <= self.small:
            return Registers(self, kind, [code.constant(x, array.dtype) for x in array.flat])
        if array.tobytes() == array.flat[:1].tobytes() * array.size:
            return self.make(kind, lambda _: code.constant(array.flat[0], kind.dtype), costly=False)
        return self.table(array)

    def table(self, array: np.ndarray) -> Buffer:
        """A constant in memory."""
        pointer, place = self.code.name(), self.code.module.place_of(array)
        self.code.entry.append(f"{pointer} = getelementptr i8, ptr %data, i64 {place}")
        return self.outside(Kind(array.shape, array.dtype, False), pointer, array)

    def outside(
        self,
        kind: Kind,
        pointer: str,
        known: np.ndarray | None = None,
        padding: int = 0,
        spacing: int = 1,
    ) -> Buffer:
        """A buffer that is not of the workspace."""
        memory = Memory(pointer, kind.dtype, kind.size, self.lanes_for(kind), spacing)
        return Buffer(self, kind, memory, known, padding)

    def buffer(self, kind: Kind, padded: bool = True) -> Buffer:
        padding = self.padding_for(kind) if padded else 0
        size = math.prod(with_padding(kind.shape, padding))
        memory = self.workspace.new(self.code.name(), kind.dtype, size, self.lanes_for(kind))
        return Buffer(self, kind, memory, None, padding)

    def blank(self, kind: Kind) -> Registers | Buffer:
        """An array whose entries are yet to be `put`."""
        if kind.size > self.small:
            return self.buffer(kind)
        return Registers(self, kind, [self.code.constant(0, kind.dtype)] * kind.size)

    def each(self, shape: Shape, vector: bool = False) -> Iterator[Index]:
        """Every index of `shape`: one after another if they are few, or else in loops.

        With `vector`, an index stands for neighbours along the last axis, and the last of these
        vectors may overlap the one before it.
        """
        if np.prod(shape) <= self.small:
            yield from indices(shape)
            return
        with self.workspace.sweep():
            yield from self._sweep(shape, vector)

    def _sweep(self, shape: Shape, vector: bool) -> Iterator[Index]:
        """Loops over `shape`. A short last axis is written out, and shares the work on the rest."""
        cut = len(shape) - (shape[-1] <= SHORT_AXIS and not vector)
        with self.loops(shape[:cut], vector) as head:
            for tail in indices(shape[cut:]):
                yield *head, *tail

    @contextlib.contextmanager
    def loops(self, shape: Shape, vector: bool = False) -> Iterator[Index]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.code.scope())
            index: list[Any] = []
            for axis, size in enumerate(shape):
                step = self.stride_for(size) if vector and axis == len(shape) - 1 else 1
                start = self.integer(0)
                if size > step:
                    start = stack.enter_context(self.code.count(start, self.integer(size), step))
                if size % step:
                    start = start.intrinsic("smin", size - step)
                ramp = Sum(0, ((self.code.ramp(step), 1),)) if step > 1 else 0
                index.append(position_of(start) + ramp)
            yield tuple(index)

    def _behind(self, roots: Iterable[Array]) -> collections.Counter[Recipe]:
        """The costly recipes that would share a loop with `roots`, and how often each is read."""
        reads: collections.Counter[Recipe] = collections.Counter()
        waiting = list(roots)
        while waiting:
            array = waiting.pop()
            if isinstance(array, Recipe) and array.costly:
                reads[array] += 1
                if reads[array] == 1:
                    waiting += array.operands
        return reads

    def settle(self, arrays: Iterable[Array]) -> None:
        """Store those that are costly, and whatever else their loops compute that is read later."""
        by_shape: dict[Shape, dict[Recipe, None]] = collections.defaultdict(dict)
        for array in arrays:
            if isinstance(array, Recipe) and array.costly:
                by_shape[array.shape][array] = None
        for shape, roots in by_shape.items():
            reads = self._behind(roots)
            kept = [x for x, count in reads.items() if x in roots or x.uses > count]
            for recipe, buffer in zip(kept, self._fill(shape, kept), strict=True):
                recipe.keep_in(buffer)

    def settle_shared(self, arrays: Sequence[Array]) -> None:
        """Prepare to read each entry of `arrays` once: store only what others read too."""
        self.settle([x for x, count in self._behind(arrays).items() if x.uses > count])

    def _fill(self, shape: Shape, arrays: Sequence[Array], padded: bool = True) -> list[Buffer]:
        buffers = [self.buffer(x.kind, padded) for x in arrays]
        if arrays[0].size <= self.small:
            for index in indices(shape):
                for array, buffer in zip(arrays, buffers, strict=True):
                    buffer.put(index, array.at(index))
            return buffers
        vector = all(x.contiguous and not x.wide for x in arrays)
        with self.workspace.sweep() as written:
            for index in self._sweep(shape, vector):
                for buffer, value in zip(buffers, [x.at(index) for x in arrays], strict=True):
                    buffer.put(index, value)
                if not (vector and shape[-1] % self.stride_for(shape[-1])):
                    written.append(flatten(index, shape))
            if len(written) > 1:  # One of a turn's entries may be read after another is written.
                written.clear()
        return buffers

    def stored(self, array: Array) -> Buffer:
        """`array` in memory."""
        self.settle([array])
        if isinstance(array, Buffer):
            return array
        if isinstance(array, Recipe) and array.buffer is not None:
            return array.buffer
        if array not in self.code.seen:
            self.code.seen[array] = self._fill(array.shape, [array])[0]
        return self.code.seen[array]

    def reshaped(self, array: Array, shape: Shape) -> Buffer:
        """The same entries in memory. They are copied only if padding is in the way."""
        found = self.stored(array)
        if found.padding and found.shape[-1:] != shape[-1:]:
            found = self._fill(found.shape, [found], padded=False)[0]
        return found.reshaped(shape)

    def owned(self, array: Array, kind: Kind) -> Buffer:
        """`array` in the workspace, as wide as `kind`."""
        self.settle([array])
        found = array.buffer if isinstance(array, Recipe) else array
        form = kind.wide, self.padding_for(kind)
        if isinstance(found, Buffer) and found.memory.bit and (found.wide, found.padding) == form:
            return found
        return self._fill(kind.shape, [Recipe(self, kind, array.at, [array])])[0]

    def copy_of(self, array: Array, kind: Kind, in_memory: bool = False) -> Registers | Buffer:
        """A copy that may be written to. A loop can write only to one that is `in_memory`."""
        if kind.size <= self.small and not in_memory:
            return Registers(self, kind, [array.at(index) for index in indices(kind.shape)])
        source, target = self.owned(array, kind), self.buffer(kind)
        self.copy(target, source)
        return target

    def outlives_region(self, memory: Memory) -> Callable[[], bool]:
        """A test, for later, of whether lanes that are idle now may come to read `memory`."""
        region = self.workspace.region
        return lambda: memory.root.home != region

    def copy(self, target: Buffer, source: Buffer) -> None:
        """Set all of `target` in the running lanes, unless the two turn out to be one."""
        code, new, old = self.code, target.memory, source.memory
        self.workspace.copy(new, old)
        masked = self.mask is not None and new.lanes > 1
        is_shared = self.outlives_region(new) if masked else lambda: False

        def by_entry(mask: Number | None) -> None:
            flat = target.kind._replace(shape=(new.size,))
            to, given = (self.outside(flat, x.pointer, spacing=x.spacing) for x in (new, old))
            with self.loops(flat.shape, vector=mask is None) as index:
                to.address(index).store(given.load(index), mask)

        with code.only_if(lambda: new.root is not old.root and not is_shared()):
            if new.spacing > 1:
                by_entry(None)
            else:
                name = "llvm.memcpy.p0.p0.i64"
                code.module.declare("void", name, ["ptr", "ptr", "i64", "i1"])
                ends = f"ptr {new.pointer}, ptr {old.pointer}"
                code.do(f"call void @{name}({ends}, i64 {new.bytes}, i1 0)")
        if masked:
            with code.only_if(lambda: new.root is not old.root and is_shared()):
                by_entry(self.mask)

    def outlined(
        self,
        key: Hashable,
        kind: Kind,
        operands: Sequence[Array],
        body: Callable[..., None],
        lengths: bool = True,
    ) -> Buffer:
        """The result of `body(builder, result, *operands)`, written once for each `key` and types.

        Without `lengths`, it serves arrays whose first axes are of any length.
        """
        inputs, module = [self.stored(x) for x in operands], self.code.module
        buffers = [self.buffer(kind), *inputs]
        forms = [(x.dtype, x.wide, x.padding, x.memory.spacing) for x in buffers]
        key = key, *forms, *(x.shape[not lengths :] for x in buffers)
        if key not in module.outlined:
            name = module.outlined[key] = f"outlined{len(module.outlined)}"
            pointers = [f"%p{i}" for i in range(len(buffers))]
            signature = ", ".join(f"ptr noalias {p}" for p in ("%data", *pointers))
            code = module.define(name, f"internal void @{name}({signature}) noinline")
            inner = Builder(code, self.lanes, self.width, self.small)
            pairs = zip(buffers, pointers, strict=True)
            body(
                inner,
                *(inner.outside(x.kind, p, None, x.padding, x.memory.spacing) for x, p in pairs),
            )
            assert not inner.workspace.memories
            code.do("ret void")
        given = ", ".join(f"ptr {x.memory.pointer}" for x in buffers)
        self.code.do(f"call void @{module.outlined[key]}(ptr %data, {given})")
        self.workspace.write(buffers[0].memory, maskable=False)
        for buffer in inputs:
            self.workspace.read(buffer.memory)
        return buffers[0]
