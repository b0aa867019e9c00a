"""Writing a block of the graph: its operations by their rules, and its loops and branches.

Where the members of a batch part ways, every way that some lane takes is run, under a mask.
Each lane then computes what the member would alone. An idle lane computes too, but it keeps
nothing, turns no loop, and reads within bounds like any other.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence

from mprk_jax.backends.native.arrays import Array, Buffer, Kind, Recipe, Registers, Unset, indices
from mprk_jax.backends.native.builder import Builder
from mprk_jax.backends.native.code import Variable
from mprk_jax.backends.native.graph import Block, Node, Value
from mprk_jax.backends.native.numbers import BOOL, Number
from mprk_jax.backends.native.rules import RULES

BRIEF = 10**6
"""A loop that is known to end within so many operations does not look for an interrupt."""


class _Slot:
    """An array that a loop carries, or that the branches of a choice set."""

    def __init__(self, builder: Builder, kind: Kind) -> None:
        self.builder, self.kind = builder, kind
        self.buffer = builder.buffer(kind) if kind.size > builder.small else None
        count, lanes = 0 if self.buffer else kind.size, builder.lanes_for(kind)
        self.variables = [Variable(builder.code, kind.dtype, lanes) for _ in range(count)]

    def get(self) -> Array:
        return self.buffer or Registers(self.builder, self.kind, [x.get() for x in self.variables])


def _assign(
    builder: Builder, slots: Sequence[_Slot], arrays: Sequence[Array], mask: Number | None
) -> None:
    """Set all `slots` at once. With a `mask`, the other lanes keep what they have."""
    builder.settle(arrays)
    targets = {slot.buffer.memory for slot in slots if slot.buffer}
    numbers: list[tuple[Variable, Number]] = []
    copies: list[tuple[Buffer, Buffer]] = []
    for slot, array in zip(slots, arrays, strict=True):
        if slot.buffer is None:
            numbers += zip(slot.variables, map(array.at, indices(array.shape)), strict=True)
            continue
        if isinstance(array, Unset):
            continue
        source = builder.owned(array, slot.kind)
        if source.memory is slot.buffer.memory:
            continue
        if source.memory in targets:  # It may be set before it is read.
            source, old = builder.buffer(slot.kind), source
            builder.copy(source, old)
        copies.append((slot.buffer, source))
    for variable, number in numbers:
        variable.set(number if mask is None else mask.where(number, variable.get()))
    for target, source in copies:
        builder.copy(target, source)


class Writer:
    """Holds the array of each value of the graph. `poll` writes a way out at an interrupt."""

    def __init__(self, builder: Builder, poll: Callable[[], None], heat: dict[Node, float]) -> None:
        self.builder, self._poll, self._heat = builder, poll, heat
        self._arrays: dict[Value, Array] = {}

    def __getitem__(self, value: Value) -> Array:
        if value.known is not None and value not in self._arrays:
            self._arrays[value] = self.builder.constant(value.known)
        return self._arrays[value]

    def __setitem__(self, value: Value, array: Array) -> None:
        if array.size <= self.builder.small and not isinstance(array, Registers):
            array = self.builder.make(value.kind, array.at)
        if isinstance(array, Recipe):
            array.uses = value.uses
        self._arrays[value] = array

    def write(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            method = {"while": self._loop, "cond": self._choice}.get(node.name, self._operation)
            for value, array in zip(node.outputs, method(node), strict=True):
                self[value] = array

    def capture(self, values: Sequence[Value]) -> None:
        """Before an inner block: what it reads is computed here, and once."""
        self.builder.settle([self[x] for x in values])

    def _results(self, block: Block) -> list[Array]:
        self.write(block.nodes)
        return [self[x] for x in block.outputs]

    def _operation(self, node: Node) -> Sequence[Array]:
        builder, rule = self.builder, RULES[node.name]
        operands, kinds = [self[x] for x in node.inputs], [x.kind for x in node.outputs]
        if not any(kind.size for kind in kinds):
            return [builder.blank(kind) for kind in kinds]
        if max(x.kind.size for x in (*node.inputs, *node.outputs)) > builder.small:
            if rule.reading == "elementwise":
                builder.settle(x for x in operands if x.shape != kinds[0].shape)
            elif rule.reading == "freely":
                builder.settle(operands)
            else:
                builder.settle_shared(operands)
            if rule.reading != "in place":
                operands = [builder.stored(x) if _is_varied(x) else x for x in operands]
        builder.heat = self._heat[node]
        several = len(kinds) > 1 or node.name in ("split", "unstack")
        result = rule.function(builder, kinds if several else kinds[0], *operands, **node.params)
        return result if several else [result]

    @contextlib.contextmanager
    def _masked(self, mask: Number | None) -> Iterator[None]:
        if mask is None:
            yield
            return
        outer, self.builder.mask = self.builder.mask, mask
        with self.builder.workspace.masked():
            yield
        self.builder.mask = outer

    def _among_running(self, flag: Number) -> Number:
        flag = flag.spread(self.builder.lanes)
        return flag if self.builder.mask is None else flag & self.builder.mask

    def _loop(self, node: Node) -> list[Array]:
        builder, code, (test, body) = self.builder, self.builder.code, node.blocks
        self.capture([*test.captured, *node.inputs])
        slots = [_Slot(builder, x.kind) for x in test.inputs]
        _assign(builder, slots, [self[x] for x in node.inputs], None)
        running = Variable(code, BOOL, builder.lanes) if test.outputs[0].wide else None
        if running:
            running.set(self._among_running(code.constant(True, BOOL)))
        head, end = code.enter(), code.name()
        if _most_work(node) > BRIEF:
            self._poll()
        mask = running.get() if running else None
        with builder.workspace.loop(), code.scope(), self._masked(mask):
            for value, slot in zip(test.inputs, slots, strict=True):
                self[value] = slot.get()
            flag, mask = self._results(test)[0].at(()), None
            if running:
                flag = mask = self._among_running(flag)
                running.set(mask)
            code.leave_unless(flag.any(), end)
            builder.workspace.mark("exit")
            self.capture(body.captured)
            with self._masked(mask):
                _assign(builder, slots, self._results(body), mask)
            code.do(f"br label {head}")
        code.label(end)
        return [slot.get() for slot in slots]

    def _choice(self, node: Node) -> list[Array]:
        builder, code, workspace = self.builder, self.builder.code, self.builder.workspace
        self.capture([x for branch in node.blocks for x in branch.captured])
        index, parted = self[node.inputs[0]].at(()), node.inputs[0].wide
        slots, end = [_Slot(builder, x.kind) for x in node.outputs], code.name()
        for variable in (x for slot in slots for x in slot.variables):
            variable.set(code.constant(0, variable.dtype))
        workspace.mark("choice")
        flags = [index.equals(number) for number in range(len(node.blocks) - 1)]
        flags.append(~functools.reduce(operator.or_, flags, code.constant(False, BOOL)))
        for number, (branch, flag) in enumerate(zip(node.blocks, flags, strict=True)):
            last = number == len(node.blocks) - 1
            mask = self._among_running(flag) if parted else None
            taken = mask.any() if mask else code.constant(True, BOOL) if last else flag
            with code.when(taken, None if parted else end), self._masked(mask):
                _assign(builder, slots, self._results(branch), mask if number else None)
            workspace.mark("branch")
        workspace.mark("join")
        code.do(f"br label {end}")
        code.label(end)
        return [slot.get() for slot in slots]


def _most_turns(loop: Node) -> float:
    """Infinite, unless the loop counts up by one from a constant to a constant."""
    test, body = loop.blocks
    makers = {x: node for node in (*test.nodes, *body.nodes) for x in node.outputs}
    below = makers.get(test.outputs[0])
    if below is None or below.name != "lt" or below.inputs[0] not in test.inputs:
        return math.inf
    (counter, end), place = below.inputs, test.inputs.index(below.inputs[0])
    step = makers.get(body.outputs[place])
    if step is None or step.name != "add" or step.inputs[0] is not counter:
        return math.inf
    first, last, stride = (x.known for x in (loop.inputs[place], end, step.inputs[1]))
    if first is None or last is None or stride != 1 or counter.dtype.kind == "f":
        return math.inf
    return max(1, last.item() - first.item())


def _most_work(node: Node) -> float:
    """Roughly, a bound on its operations."""
    if not node.blocks:
        return max(x.kind.size for x in (*node.inputs, *node.outputs))
    once = 1 + sum(_most_work(inner) for block in node.blocks for inner in block.nodes)
    return once * _most_turns(node) if node.name == "while" else once


def _is_varied(array: Array) -> bool:
    """Whether a loop would have to choose among registers to read `array`."""
    return isinstance(array, Registers) and any(x is not array.entries[0] for x in array.entries)
