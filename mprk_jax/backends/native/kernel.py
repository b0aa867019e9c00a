"""A whole program as one function, which runs groups of members: one member in each lane."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mprk_jax.backends.jaxprs import Jaxpr
from mprk_jax.backends.native import (
    decompositions,
    elementwise,
    indexing,
    movement,
    reductions,
    rewrites,
    special,
)
from mprk_jax.backends.native.addresses import Index, Position, position_of
from mprk_jax.backends.native.arrays import Array, Buffer, Kind
from mprk_jax.backends.native.builder import Builder
from mprk_jax.backends.native.code import Module
from mprk_jax.backends.native.control import Writer
from mprk_jax.backends.native.cotangents import hand_totals_in
from mprk_jax.backends.native.graph import Block, Graph, Node, Value, prune
from mprk_jax.backends.native.heat import heat_of
from mprk_jax.backends.native.numbers import DTYPES, INDEX, Number
from mprk_jax.backends.native.reading import read
from mprk_jax.backends.native.rules import UnsupportedError

__all__ = [
    "decompositions",
    "elementwise",
    "indexing",
    "movement",
    "reductions",
    "rewrites",
    "special",
]
"""Importing these enters their rules."""

Flags = tuple[tuple[bool, ...], ...]
"""For each `vmap` from the outermost, which inputs have its axis. Every result has them all."""

Levels = tuple[tuple[int, tuple[bool, ...]], ...]
"""The same, each with the size of its axis."""

HEADER = (
    "i1 @kernel(ptr %buffers, ptr %sizes, ptr noalias %data, ptr noalias %work, "
    "i64 %first, i64 %stop, ptr %interrupts, i32 %before)"
)
"""The inputs and then the results; the size of each `vmap`; and the range of groups to run. It
returns false, with its results unfinished, once the count of interrupts is not what it was."""

_COUNT = np.dtype(np.int32)

TURNS = 100
"""How often a loop is taken to turn, for an estimate of the work."""


class Source(NamedTuple):
    text: str
    data: bytes
    symbols: list[str]
    """The outside functions that it calls."""
    workspace: int
    """In bytes, for each thread."""
    lanes: int
    work: int
    """Roughly, the operations for one group, by which the cores of a CPU share a batch out."""


def graph_of(program: Jaxpr, flags: Flags, batched: bool) -> Block:
    graph = Graph(batched)
    for place, x in enumerate(program.in_avals):
        wide = batched and any(level[place] for level in flags)
        graph.root.inputs.append(Value(x.shape, x.dtype, wide=wide))
    graph.root.outputs = read(graph, program, graph.root.inputs)
    prune(graph.root)
    hand_totals_in(graph.root)
    prune(graph.root)
    for x in (*graph.root.inputs, *graph.root.outputs):
        if x.uses and x.dtype not in DTYPES:
            raise UnsupportedError(f"an array of type {x.dtype}")
    return graph.root


def _work(block: Block) -> int:
    return sum(
        sum(map(_work, node.blocks)) * (TURNS if node.name == "while" else 1)
        + max(math.prod(x.shape) for x in (*node.inputs, *node.outputs))
        for node in block.nodes
    )


def _reads(node: Node) -> list[Value]:
    return [*node.inputs, *(x for block in node.blocks for x in block.captured)]


def _split(root: Block) -> tuple[list[Node], list[Node]]:
    """The operations that serve every group of members, and those that each group runs."""
    shared, own, late = [], [], {x for x in root.inputs if x.wide}
    for node in root.nodes:
        if late.isdisjoint(_reads(node)):
            shared.append(node)
        else:
            own.append(node)
            late.update(node.outputs)
    return shared, own


def rows_of(members: Number, sizes: Sequence[Number], flags: Sequence[bool]) -> Position:
    """Where these members lie in an array that has the axes `flags` of the batch."""
    if all(flags):
        return position_of(members)
    row, stride = members.like(0), members.like(1)
    for size, flag in zip(sizes[::-1], flags[::-1], strict=True):
        if flag:
            row, stride = row + members % size * stride, stride * size
        members = members / size
    return position_of(row)


def write_kernel(root: Block, flags: Flags, lanes: int, width: int) -> Source:
    module = Module()
    code = module.define("kernel", HEADER)
    builder = Builder(code, lanes, width)
    interrupted = code.name()

    def poll() -> None:
        now = code.fresh("load atomic i32, ptr %interrupts monotonic, align 4", _COUNT, 1)
        code.leave_unless(now.equals(Number(code, "%before", _COUNT, 1)), interrupted)

    writer = Writer(builder, poll, heat_of(root))

    def given(place: int, value: Value) -> Buffer:
        """An argument, with a first axis for all members. Its length plays no part."""
        slot, pointer = code.name(), code.name()
        code.entry.append(f"{slot} = getelementptr ptr, ptr %buffers, i64 {place}")
        code.entry.append(f"{pointer} = load ptr, ptr {slot}")
        return builder.outside(Kind((1, *value.shape), value.dtype, False), pointer)

    def member(buffer: Buffer, value: Value, row: Position) -> Array:
        def at(index: Index) -> Number:
            return buffer.at((row, *index))

        return builder.make(value.kind, at, buffer) if value.wide else buffer.reshaped(value.shape)

    used = [(place, x) for place, x in enumerate(root.inputs) if x.uses]
    for place, value in used:
        if not value.wide:
            writer[value] = member(given(place, value), value, 0)
    shared, own = _split(root)
    writer.write(shared)
    needed = {*root.outputs, *(x for node in own for x in _reads(node))}
    writer.capture([x for node in shared for x in node.outputs if x in needed])

    counts = builder.outside(Kind((len(flags),), INDEX, False), "%sizes")
    sizes = [counts.at((level,)) for level in range(len(flags))]
    first, stop = (Number(code, name, INDEX, 1) for name in ("%first", "%stop"))
    with builder.workspace.loop(), code.count(first, stop) as group:
        poll()
        members = builder.integer(0)
        if lanes > 1:  # Spare lanes repeat the last member.
            last = math.prod(sizes, start=builder.integer(1)) - 1
            members = (group * lanes + code.ramp(lanes)).intrinsic("smin", last)
        for place, value in used:
            if value.wide:
                row = rows_of(members, sizes, [level[place] for level in flags])
                writer[value] = member(given(place, value), value, row)
        writer.write(own)
        results = [writer[x] for x in root.outputs]
        builder.settle(results)
        for place, (value, array) in enumerate(zip(root.outputs, results, strict=True)):
            target = given(len(root.inputs) + place, value)
            for index in builder.each(value.shape, vector=lanes == 1 and array.contiguous):
                target.put((position_of(members), *index), array.at(index))
    code.do("ret i1 true")
    code.label(interrupted)
    code.do("ret i1 false")

    size = builder.workspace.lay_out()
    for memory in builder.workspace.memories:
        code.entry.append(
            f"{memory.pointer} = getelementptr i8, ptr %work, i64 {memory.root.offset}"
        )
    return Source(module.text(), bytes(module.data), module.symbols, size, lanes, _work(root))
