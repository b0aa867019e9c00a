"""Small operations whose point is how they behave under JAX's transformations."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")

any_member_p = Primitive("any_member")
any_member_p.def_impl(lambda flag: flag)
any_member_p.def_abstract_eval(lambda flag: flag)
mlir.register_lowering(any_member_p, lambda _, flag: [flag])
batching.primitive_batchers[any_member_p] = lambda flags, _: (any_member(flags[0]), None)


def any_member(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether `flag` holds for any member of every enclosing `vmap`.

    The result is not batched, so a `cond` on it stays a branch that can be skipped.
    """
    return any_member_p.bind(jnp.any(flag) if jnp.ndim(flag) else flag)


assumed_p = Primitive("assumed")
assumed_p.def_impl(jnp.ones_like)
assumed_p.def_abstract_eval(lambda flag: flag)
mlir.register_lowering(assumed_p, mlir.lower_fun(jnp.ones_like, multiple_results=False))
batching.primitive_batchers[assumed_p] = lambda flags, axes: (flags[0], axes[0])


def assumed(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """`flag`, where `any_member(flag)` is known to hold. Outside a batch it is a constant."""
    return assumed_p.bind(flag)


def select(flag: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), if_true, if_false)


def if_needed(flag: Bool[Array, ""], compute: Any, otherwise: Tree) -> Tree:
    """`compute()` where `flag` holds, and `otherwise` elsewhere. It is skipped if it can be."""
    return jax.lax.cond(
        any_member(flag), lambda: select(assumed(flag), compute(), otherwise), lambda: otherwise
    )


def once(tree: Tree) -> Tree:
    """`tree`, computed once. XLA would repeat cheap arithmetic in every output that uses it."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)


def resolution(t: Array) -> Array:
    """A change that a number of this size is sure to show."""
    info = jnp.finfo(t.dtype)
    return jnp.maximum(2 * info.eps * abs(t), 4 * info.tiny)


def zeros_like(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), tree)


@jax.custom_jvp
def divide(top: Array, bottom: Array) -> Array:
    """`top / bottom`, for a `bottom` that may be too small to square."""
    return top / bottom


@jax.custom_jvp
def snap(mask: Array, cleaned: Array, value: Array) -> Array:
    """`value`, or where `mask` is set `cleaned`, which differs from it by next to nothing."""
    return jnp.where(mask, cleaned, value)


def vary_alike(arrays: Sequence[Array]) -> list[Array]:
    """Under `shard_map`, make all of `arrays` vary over the devices that any of them does."""
    each = [jax.typeof(x).manual_axis_type.varying for x in arrays]
    axes = frozenset().union(*each)
    return [
        x if own == axes else jax.lax.pcast(x, tuple(axes - own), to="varying")
        for x, own in zip(arrays, each, strict=True)
    ]


def is_concrete(tree: Any) -> bool:
    """Whether the values in `tree` are known now, and not only at run time."""
    return not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))
