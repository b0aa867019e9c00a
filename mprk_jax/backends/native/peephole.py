"""Operations that become simpler beside the one that made their operand."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mprk_jax.backends.jaxprs import Shaped
from mprk_jax.backends.native.arrays import Kind
from mprk_jax.backends.native.folding import is_all
from mprk_jax.backends.native.numbers import BOOL
from mprk_jax.backends.parameters import Params, Shortcuts

if TYPE_CHECKING:
    from mprk_jax.backends.native.graph import Graph, Node, Value

_simpler = Shortcuts()
"""`function(graph, type of the result, *operands)` gives the results in another way."""

_update = Shortcuts()
"""`function(node, array)` is the name and the operands of an operation with the node's parameters,
which adds the node's result to the array."""

_flag = Shortcuts()
"""`function(graph, operand)` is the flag that the result stands for, before it is moved. These are
the moves that XLA may see through."""


def simpler(
    graph: Graph, name: str, inputs: list[Value], like: Shaped, params: Params
) -> list[Value] | None:
    return _simpler.apply(name, params, graph, like, *inputs)


def _undone(graph: Graph, x: Value, name: str, **params: Any) -> list[Value] | None:
    """The operands of the operation that made `x`, if it is just this one."""
    maker = graph.makers.get(x)
    return maker.inputs if maker and (maker.name, maker.params) == (name, params) else None


@_simpler("transpose")
def _turned_back(graph: Graph, like: Shaped, x: Value, *, permutation: Sequence[int]) -> Any:
    return _undone(graph, x, "transpose", permutation=tuple(np.argsort(permutation).tolist()))


@_simpler("unstack")
def _taken_apart(graph: Graph, like: Shaped, x: Value, *, axis: int) -> Any:
    return _undone(graph, x, "stack", axis=axis)


@_simpler("add add_any")
def _as_update(graph: Graph, like: Shaped, *terms: Value) -> list[Value] | None:
    """A sum with an array that is mostly zeros, as the transposes of reads make them."""
    for whole, sparse in (terms, terms[::-1]):
        maker = graph.makers.get(sparse) if whole.shape == sparse.shape else None
        if maker and (update := _update.apply(maker.name, maker.params, maker, whole)):
            name, operands = update
            return graph.append_once(name, operands, [like], maker.params)
    return None


@_update("pad", "padding_config")
def _padded(node: Node, whole: Value) -> tuple[str, list[Value]] | None:
    return ("add_at", [whole, node.inputs[0]]) if is_all(node.inputs[1], 0) else None


@_update("scatter-add scatter_add", "dimension_numbers mode")
def _scattered(node: Node, whole: Value) -> tuple[str, list[Value]] | None:
    return (node.name, [whole, *node.inputs[1:]]) if is_all(node.inputs[0], 0) else None


@_simpler("mul", "out_dtype")
def _as_choice(graph: Graph, like: Shaped, *factors: Value) -> list[Value] | None:
    for factor, other in (factors, factors[::-1]):
        if factor in graph.flags and factor.dtype == other.dtype == like.dtype:
            cases = [graph.flags[factor], graph.constant(0, other.dtype), other]
            return graph.append_once("select_n", cases, [like], {})
    return None


_flag("convert_element_type", "new_dtype")(lambda graph, x: x if x.dtype == BOOL else None)
for _name, _keys in {
    "broadcast_in_dim": "shape broadcast_dimensions",
    "reshape": "dimensions",
    "squeeze": "",
    "transpose": "permutation",
}.items():
    _flag(_name, _keys)(lambda graph, x: graph.flags.get(x))


def flag_of(
    graph: Graph, name: str, inputs: list[Value], like: Shaped, params: Params
) -> Value | None:
    """The flag whose conversion to a number the result is, if there is one."""
    flag = _flag.apply(name, params, graph, *inputs)
    if flag is None or name == "convert_element_type":
        return flag
    return graph.add(name, [flag], [Kind(like.shape, BOOL, False)], **params)[0]
