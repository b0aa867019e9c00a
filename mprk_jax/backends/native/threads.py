"""A whole program as one kernel of a GPU: one member in each thread."""

import math

import numpy as np

from mprk_jax.backends.native.addresses import Position, address_of, position_of
from mprk_jax.backends.native.arrays import Buffer, Kind
from mprk_jax.backends.native.builder import Builder
from mprk_jax.backends.native.code import Module
from mprk_jax.backends.native.control import Writer
from mprk_jax.backends.native.graph import Block, Value
from mprk_jax.backends.native.heat import heat_of
from mprk_jax.backends.native.kernel import Flags, Source, rows_of
from mprk_jax.backends.native.numbers import INDEX
from mprk_jax.backends.native.rules import UnsupportedError

WARP = 32
"""The threads of a block. They share a workspace entry by entry, so that they read as one."""

QUICK, SHORT = (32, 4), (6, 1)
"""The most entries of an array that lives in registers, and how many a loop takes at a time. The
second form runs at about half the speed, and is translated in a half to a tenth of the time."""

MAX_QUICK = 30_000
"""In lines. The driver takes 5 s over so many, and four times as long over twice as many."""

_AS_WRITTEN = 'module asm ".pragma \\22nounroll\\22;"\n'
"""The driver would unroll every loop, which takes it three times as long and gains nothing."""

_LINE = 8 * WARP
"""The bytes of one double for each thread."""


def write_threads(root: Block, flags: Flags) -> Source:
    """Its parameters are the inputs, the sizes of the `vmap`s, the data, the results, and a
    workspace for each block. Any number of blocks runs the whole batch."""
    source = _write(root, flags, *QUICK)
    return source if source.text.count("\n") <= MAX_QUICK else _write(root, flags, *SHORT)


def _write(root: Block, flags: Flags, small: int, width: int) -> Source:
    inputs, results = (
        [f"%{name}{i}" for i in range(len(values))]
        for name, values in (("input", root.inputs), ("result", root.outputs))
    )
    names = *inputs, "%sizes", "%data", *results, "%pool"
    module, signature = Module(has_fences=False), ", ".join(f"ptr noalias {name}" for name in names)
    code = module.define("kernel", f"ptx_kernel void @kernel({signature})")
    builder = Builder(code, 1, width, small, WARP)
    writer = Writer(builder, lambda: None, heat_of(root))

    thread, block, blocks = (
        code.call(f"llvm.nvvm.read.ptx.sreg.{name}.x", np.dtype(np.int32), 1).to(INDEX)
        for name in ("tid", "ctaid", "nctaid")
    )
    code.entry, code.lines = [*code.entry, *map(str, code.lines)], []

    def row(pointer: str, value: Value, place: Position) -> Buffer:
        start = address_of(code, pointer, value.dtype, place * value.kind.size)
        return builder.outside(value.kind, start.pointer)

    counts = builder.outside(Kind((len(flags),), INDEX, False), "%sizes")
    sizes = [counts.at((level,)) for level in range(len(flags))]
    first, stop = block * WARP + thread, math.prod(sizes, start=builder.integer(1))
    with (
        code.when(first < stop),
        builder.workspace.loop(),
        code.count(first, stop, blocks * WARP) as member,
    ):
        for place, (pointer, value) in enumerate(zip(inputs, root.inputs, strict=True)):
            if value.uses:
                axes = [level[place] for level in flags]
                writer[value] = row(pointer, value, rows_of(member, sizes, axes))
        writer.write(root.nodes)
        builder.settle(arrays := [writer[x] for x in root.outputs])
        for pointer, value, array in zip(results, root.outputs, arrays, strict=True):
            target = row(pointer, value, position_of(member))
            for index in builder.each(value.shape):
                target.put(index, array.at(index))
    code.do("ret void")
    if module.symbols:
        raise UnsupportedError(f"`{module.symbols[0].rpartition('.')[2]}` for a GPU")

    size = -(-builder.workspace.lay_out() // _LINE) * _LINE
    code.entry.append(f"%start = mul {block.typed}, {size}")
    code.entry.append("%work = getelementptr i8, ptr %pool, i64 %start")
    for bits in (8, 16, 32, 64):
        code.entry.append(f"%own{bits} = getelementptr i{bits}, ptr %work, {thread.typed}")
    for memory in builder.workspace.memories:
        own = f"%own{8 * memory.dtype.itemsize}"
        code.entry.append(
            f"{memory.pointer} = getelementptr i8, ptr {own}, i64 {memory.root.offset}"
        )
    return Source(_AS_WRITTEN + module.text(), bytes(module.data), [], size, WARP, 0)
