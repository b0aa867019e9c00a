"""Sealed calls whose derivatives are those of a plain JAX function."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.backends.sealed import leaves_like, sealed
from mprk_jax.core.compiled import compiled
from mprk_jax.core.types import PyTree, Tree

Mask = tuple[bool, ...]
"""Which leaves of a pytree are being differentiated."""


def chosen(mask: Mask, leaves: list[Array]) -> list[Array]:
    return [x for x, flag in zip(leaves, mask, strict=True) if flag]


def replaced(tree: PyTree, mask: Mask, values: Sequence[object]) -> PyTree:
    """`tree`, with `values` for the leaves that `mask` chooses."""
    (leaves, structure), new = jax.tree.flatten(tree), iter(values)
    return jax.tree.unflatten(
        structure, [next(new) if flag else x for x, flag in zip(leaves, mask, strict=True)]
    )


def floats_of(tree: PyTree) -> tuple[Mask, list[Array]]:
    leaves = jax.tree.leaves(tree)
    mask = tuple(map(eqx.is_inexact_array, leaves))
    return mask, chosen(mask, leaves)


def moving_of(tree: PyTree, tangents: PyTree) -> tuple[Mask, list[Array]]:
    """The leaves of `tree` whose tangents are not known to be zero, and those tangents."""
    leaves = leaves_like(tree, tangents)
    mask = tuple(x is not None and eqx.is_inexact_array(x) and x.size > 0 for x in leaves)
    return mask, chosen(mask, leaves)


def filled(like: PyTree, sparse: PyTree) -> list[Array]:
    """The leaves of `sparse`, with zeros where it has none."""
    pairs = zip(jax.tree.leaves(like), leaves_like(like, sparse), strict=True)
    return [jnp.zeros(x.shape, x.dtype) if given is None else given for x, given in pairs]


def differentiable(
    function: Callable[[PyTree], PyTree],
    inputs: PyTree,
    smooth: Callable[[PyTree], PyTree] | None = None,
) -> PyTree:
    """`function(inputs)`, sealed, with the derivatives of `smooth`, or else its own."""

    def rule(inputs: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        results = differentiable(function, inputs, smooth)
        mask, directions = moving_of(inputs, tangents)
        pushed = _linear(smooth or function, inputs, mask, directions)
        return results, sparse_like(results, floats_of(results)[0], pushed)

    return sealed(function, inputs, rule)


def as_one_program(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """`function(*arguments)`, sealed, for algebra on many small arrays, which XLA takes seconds to
    compile. It should hold no solve: a batch of those would run one after another."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    return differentiable(lambda arrays: function(*eqx.combine(arrays, rest)), arrays)


def as_one_call(function: Callable[[PyTree], Tree], inputs: PyTree) -> Tree:
    """`function(inputs)`, sealed with the calls inside it. A derivative opens it again."""
    kept = compiled(function)

    def traced_once(inputs: PyTree) -> Tree:
        # To jax 0.10, no mesh differs from the empty one that it sets for a derivative.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return kept(inputs)

    def rule(inputs: PyTree, tangents: PyTree) -> tuple[Tree, PyTree]:
        mask, directions = moving_of(inputs, tangents)

        def floats(*values: Array) -> tuple[list[Array], Tree]:
            results = traced_once(replaced(inputs, mask, list(values)))
            return floats_of(results)[1], results

        values = chosen(mask, jax.tree.leaves(inputs))
        with jax.default_matmul_precision("highest"):
            _, pushed, results = jax.jvp(floats, values, directions, has_aux=True)
        return results, sparse_like(results, floats_of(results)[0], pushed)

    return sealed(traced_once, inputs, rule)


def sparse_like(tree: PyTree, mask: Mask, values: list[Array]) -> PyTree:
    """A pytree like `tree`, with `values` for the leaves that `mask` chooses and no others."""
    new = iter(values)
    return jax.tree.unflatten(
        jax.tree.structure(tree), [next(new) if flag else None for flag in mask]
    )


def _linear(
    function: Callable[[PyTree], PyTree], inputs: PyTree, mask: Mask, directions: list[Array]
) -> list[Array]:
    """The tangents of the floats that `function` returns."""

    def restricted(inputs: PyTree) -> tuple[Callable[..., PyTree], list[Array]]:
        def floats(*values: Array) -> list[Array]:
            return floats_of(function(replaced(inputs, mask, list(values))))[1]

        return floats, chosen(mask, jax.tree.leaves(inputs))

    def push(pair: PyTree) -> list[Array]:
        return jax.jvp(*restricted(pair[0]), pair[1])[1]

    def pull(pair: PyTree) -> list[Array]:
        floats, values = restricted(pair[0])
        results, back = jax.vjp(floats, *values)
        return list(back(filled(results, pair[1])))

    def rule(pair: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        return _linear(function, pair[0], mask, pair[1]), _linear(
            push, pair, *moving_of(pair, tangents)
        )

    return sealed(push, (inputs, directions), rule, lambda *pair: differentiable(pull, pair))
