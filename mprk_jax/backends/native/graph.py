"""A JAX program as nested blocks of operations, with calls inlined and nothing computed twice."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, DTypeLike

from mprk_jax.backends.jaxprs import Shaped
from mprk_jax.backends.native.arrays import Kind, Shape
from mprk_jax.backends.native.folding import folded
from mprk_jax.backends.native.peephole import flag_of, simpler
from mprk_jax.backends.native.rules import RULES, UnsupportedError


@dataclasses.dataclass(eq=False, slots=True)
class Value:
    shape: Shape
    dtype: np.dtype
    depth: int = 0
    """How many blocks lie around the one that defines it."""
    known: np.ndarray | None = None
    spread: np.ndarray | None = None
    """The constant that it is a broadcast of, if it is too large to be `known` itself."""
    needs: Sequence[Value] = dataclasses.field(default=(), repr=False)
    wide: bool = False
    uses: int = 0

    @property
    def kind(self) -> Kind:
        return Kind(self.shape, self.dtype, self.wide)


@dataclasses.dataclass(eq=False, slots=True)
class Block:
    """Operations in order. They may read the values of enclosing blocks, which are `captured`."""

    repeats: bool = False
    inputs: list[Value] = dataclasses.field(default_factory=list)
    nodes: list[Node] = dataclasses.field(default_factory=list)
    outputs: list[Value] = dataclasses.field(default_factory=list)
    captured: list[Value] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    """An operation. A "cond" has its branches as `blocks`, and a "while" its test and its body.

    The inputs of that test are what the loop carries, and the body lies inside the test.
    """

    name: str
    params: dict[str, Any]
    inputs: list[Value]
    outputs: list[Value]
    blocks: Sequence[Block] = ()
    refusal: UnsupportedError | None = None
    """Why it cannot be compiled, which matters only if its result is needed."""


class Graph:
    """Builds the blocks. An operation that is the same in every turn of a loop goes before it."""

    def __init__(self, batched: bool) -> None:
        self.root, self.batched = Block(), batched
        self._open: list[tuple[Block, list[Hashable]]] = [(self.root, [])]
        self._seen: dict[Hashable, list[Value]] = {}
        self._constants: dict[Hashable, Value] = {}
        self.makers: dict[Value, Node] = {}
        self.flags: dict[Value, Value] = {}
        """The numbers that are converted flags. A product with one is a choice, as it is in XLA:
        `(t > 1) * sqrt(t - 1)` is 0 before `t = 1`, and not NaN."""

    def constant(self, value: ArrayLike, dtype: DTypeLike) -> Value:
        array = np.asarray(value, dtype)
        key = array.shape, array.dtype, array.tobytes()
        if key not in self._constants:
            self._constants[key] = Value(array.shape, array.dtype, known=array)
        return self._constants[key]

    def _values(
        self, likes: Sequence[Shaped], depth: int, needs: Sequence[Value] = ()
    ) -> list[Value]:
        return [Value(tuple(x.shape), x.dtype, depth, needs=needs) for x in likes]

    def _append(self, node: Node) -> list[Value]:
        self._open[-1][0].nodes.append(node)
        return node.outputs

    def refuse(
        self, error: UnsupportedError, inputs: list[Value], likes: Sequence[Shaped]
    ) -> list[Value]:
        outputs = self._values(likes, len(self._open) - 1, inputs)
        return self._append(Node("", {}, inputs, outputs, refusal=error))

    def unset(self, like: Shaped) -> Value:
        """An array whose entries are all written before any is read."""
        return self._append(Node("unset", {}, [], self._values([like], len(self._open) - 1)))[0]

    def add(
        self, name: str, inputs: list[Value], likes: Sequence[Shaped], **params: Any
    ) -> list[Value]:
        """The results of an operation that has a rule. They have the types of `likes`."""
        assert name in RULES
        results = self._simplified(name, inputs, likes, params)
        if name == "broadcast_in_dim" and inputs[0].known is not None:
            results[0].spread = inputs[0].known
        flag = flag_of(self, name, inputs, likes[0], params)
        if flag is not None and results[0].dtype != bool:
            if results[0].known is not None:  # Equal numbers that are written out are no flags.
                own = dataclasses.replace(results[0])
                results = [self._constants.setdefault((flag, own.dtype), own)]
            self.flags.setdefault(results[0], flag)
        return results

    def _simplified(
        self, name: str, inputs: list[Value], likes: Sequence[Shaped], params: dict[str, Any]
    ) -> list[Value]:
        if len(likes) == 1 and (simple := folded(name, inputs, likes[0], params)) is not None:
            return [simple if isinstance(simple, Value) else self.constant(simple, likes[0].dtype)]
        found = simpler(self, name, inputs, likes[0], params)
        return found or self.append_once(name, inputs, likes, params)

    def append_once(
        self, name: str, inputs: list[Value], likes: Sequence[Shaped], params: dict[str, Any]
    ) -> list[Value]:
        key = name, *inputs, repr(params), *((x.shape, x.dtype) for x in likes)
        if key not in self._seen:
            ready, depth = max([0, *(x.depth for x in inputs)]), len(self._open) - 1
            depth = next((i for i in range(ready, depth) if self._open[i + 1][0].repeats), depth)
            block, keys = self._open[depth]
            self._seen[key] = self._values(likes, depth, inputs)
            block.nodes.append(Node(name, params, inputs, self._seen[key]))
            self.makers.update(dict.fromkeys(self._seen[key], block.nodes[-1]))
            keys.append(key)
        return self._seen[key]

    @contextlib.contextmanager
    def _block(self, repeats: bool = False) -> Iterator[Block]:
        self._open.append((Block(repeats), []))
        yield self._open[-1][0]
        for key in self._open.pop()[1]:
            del self._seen[key]

    def switch(self, index: Value, branches: Sequence[Callable[[], list[Value]]]) -> list[Value]:
        """The results of one of the `branches`. An `index` out of range takes the last."""
        if index.known is not None:
            return branches[int(index.known) if 0 <= index.known < len(branches) else -1]()
        blocks = []
        for branch in branches:
            with self._block() as block:
                block.outputs = branch()
            blocks.append(block)
        outputs = self._values(blocks[0].outputs, len(self._open) - 1)
        for output, *sources in zip(outputs, *(b.outputs for b in blocks), strict=True):
            output.needs = index, *sources
        self._append(Node("cond", {}, [index], outputs, blocks))
        return [x.needs[1] if len(set(x.needs[1:])) == 1 else x for x in outputs]

    def loop(
        self,
        first: list[Value],
        goes_on: Callable[[list[Value]], Value],
        turn: Callable[[list[Value]], list[Value]],
    ) -> list[Value]:
        with self._block(repeats=True) as test:
            test.inputs = self._values(first, len(self._open) - 1)
            test.outputs = [goes_on(test.inputs)]
            with self._block() as body:
                body.outputs = turn(test.inputs)
        outputs = self._values(first, len(self._open) - 1)
        for output, carried, *sources in zip(
            outputs, test.inputs, first, body.outputs, strict=True
        ):
            output.needs, carried.needs = [carried], (*test.outputs, *sources)
        body.outputs = list(body.outputs)
        self._append(Node("while", {}, list(first), outputs, (test, body)))
        rows = zip(first, outputs, test.inputs, body.outputs, strict=True)
        return [start if after is before else end for start, end, before, after in rows]


def prune(root: Block) -> None:
    """Drop all that the outputs do not need, count the uses, and find what is `wide`."""
    readers: dict[Value, list[Value]] = {x: [] for x in root.outputs}
    waiting = list(readers)
    while waiting:
        value = waiting.pop()
        for needed in value.needs:
            if needed not in readers:
                readers[needed] = []
                waiting.append(needed)
            readers[needed].append(value)
    for value in readers:
        value.wide, value.uses = value.wide and value in root.inputs, 0
    waiting = [x for x in root.inputs if x.wide]
    while waiting:
        for reader in readers.get(waiting.pop(), ()):
            if not reader.wide:
                reader.wide = True
                waiting.append(reader)
    _keep(root, readers)


def _keep(block: Block, needed: dict[Value, Any], inner: Block | None = None) -> None:
    """Prune `block`, at whose end the block `inner` lies."""
    block.nodes = [node for node in block.nodes if any(x in needed for x in node.outputs)]
    read, captured = list(block.outputs), [*inner.captured] if inner else []
    for node in block.nodes:
        if node.refusal:
            raise node.refusal
        if node.name == "while":
            test, body = node.blocks
            flags = [x in needed for x in test.inputs]
            for values in (node.inputs, node.outputs, test.inputs, body.outputs):
                values[:] = [x for x, flag in zip(values, flags, strict=True) if flag]
            _keep(body, needed)
            _keep(test, needed, body)
            captured += test.captured
        elif node.name == "cond":
            flags = [x in needed for x in node.outputs]
            node.outputs = [x for x in node.outputs if x in needed]
            for branch in node.blocks:
                branch.outputs = [x for x, flag in zip(branch.outputs, flags, strict=True) if flag]
                _keep(branch, needed)
                captured += branch.captured
        else:
            for output in node.outputs:
                output.wide = any(x.wide for x in node.inputs)
        read += node.inputs
    for value in read:
        value.uses += 1
    own = {*block.inputs, *(x for node in block.nodes for x in node.outputs)}
    block.captured = [x for x in dict.fromkeys(read + captured) if x not in own]
