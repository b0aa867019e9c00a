"""Values that take their derivatives from elsewhere."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, Bool

from mprk_jax.backends.jaxprs import bind, opened
from mprk_jax.core.arrays import Tree, snap, zeros_like
from mprk_jax.core.types import Flag, PyTree
from mprk_jax.tracing.program import Op, reverse_only


@snap.defjvp
def _snap(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """What is cleaned away is rounding, so the derivative stays that of the value."""
    result = snap(*primals)
    return result, jnp.broadcast_to(tangents[2], result.shape)


def with_tangent(value: Tree, source: Tree) -> Tree:
    """`value`, with the derivatives of `source`."""
    return jax.tree.map(
        lambda a, b: snap(jnp.ones((), bool), jax.lax.stop_gradient(a), b), value, source
    )


def tangent_only(tree: Tree) -> Tree:
    """Exact zeros that carry the derivatives of `tree`."""
    return with_tangent(zeros_like(tree), tree)


def hold(mask: Bool[Array, "..."], value: Array) -> Array:
    """`value`, with no derivative where `mask` is set."""
    return jnp.where(mask, jax.lax.stop_gradient(value), value)


def unless(is_unwanted: Callable[[Tree], Flag], function: Callable[[], Tree]) -> Tree:
    """`function()`, whose result passes no derivative back where it `is_unwanted`, not even NaN."""
    # All that the two close over becomes an input, as the rule may run after their trace has ended.
    traced, kinds = jax.make_jaxpr(lambda: (x := function(), is_unwanted(x)), return_shape=True)()
    program, inputs = opened(traced)

    def closed(*inputs: Array) -> tuple[Tree, Flag]:
        return jax.tree.unflatten(jax.tree.structure(kinds), jax.core.eval_jaxpr(program, inputs))

    def rule(primals: PyTree, tangents: PyTree) -> tuple[Tree, Tree]:
        moving = [i for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)]

        def restricted(*new: Array) -> tuple[Tree, Flag]:
            values = dict(enumerate(primals)) | dict(zip(moving, new, strict=True))
            return closed(*values.values())

        at = (primals[i] for i in moving)
        result, linear, unwanted = jax.linearize(restricted, *at, has_aux=True)
        return result, linear(*(jnp.where(unwanted, 0, tangents[i]) for i in moving))

    guarded = jax.custom_jvp(lambda *inputs: closed(*inputs)[0])
    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded(*inputs)


def _reverse_only(op: Op, primals: PyTree, tangents: PyTree) -> tuple[list[Array], list[Array]]:
    """Forward mode for a `jax.custom_vjp`: the transpose of its backward rule."""
    moving = [i for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)]
    results = reverse_only(op, *primals)
    floats = [i for i, x in enumerate(results) if jnp.issubdtype(x.dtype, jnp.inexact)]

    def call(*new: Array) -> list[Array]:
        values = dict(enumerate(primals)) | dict(zip(moving, new, strict=True))
        outputs = bind(op.primitive, op.params, list(values.values()))
        return [outputs[i] for i in floats]

    try:
        kinds, pull = jax.vjp(call, *(primals[i] for i in moving))
        (pushed,) = jax.linear_transpose(pull, kinds)(tuple(tangents[i] for i in moving))
    except (NotImplementedError, AssertionError, TypeError, ValueError) as error:
        raise TypeError(
            "A function in this model has a `jax.custom_vjp` whose backward rule JAX cannot "
            "transpose, and the solver needs forward derivatives. Give it a `jax.custom_jvp`."
        ) from error
    found = dict(zip(floats, pushed, strict=True))
    return results, [
        found.get(i, zero_from_primal(x, symbolic_zeros=True)) for i, x in enumerate(results)
    ]


reverse_only.defjvp(_reverse_only, symbolic_zeros=True)
