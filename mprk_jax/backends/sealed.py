"""Calls that JAX's transformations do not look into.

A sealed call is traced once, for one member on one device. `vmap` only notes its axis, for the
back end to run that program on each member, and a derivative comes from the rules that the call
was given. So the two agree in any nesting, whatever loops and rules the program holds.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from mprk_jax.backends.choice import Name, backend, chosen_backend
from mprk_jax.backends.collector import without_collecting
from mprk_jax.backends.jaxprs import Jaxpr
from mprk_jax.backends.lowering import lower
from mprk_jax.backends.native.kernel import Levels
from mprk_jax.core.types import PyTree

Arrays = list[Any]
"""Flat values. `None` is a tangent or cotangent of zero, or an input to be solved for."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Call:
    """The rules of a call, and the back end that was chosen where it was made."""

    jvp: Callable[[Arrays, Arrays], tuple[Arrays, Arrays]]
    transpose: Callable[[Arrays, Arrays], Arrays] | None
    backend: Name
    batch: Callable[[list[bool]], Callable[..., Arrays] | None] = lambda _: None
    """A function that does better than running each member, for some choices of batched inputs."""

    def __call__(self, function: Callable[..., Arrays], arrays: Sequence[Any]) -> Arrays:
        kinds = [jax.ShapeDtypeStruct(jnp.shape(x), x.dtype) for x in arrays]
        with jax.default_matmul_precision("highest"), backend(self.backend), without_collecting():
            program = jax.make_jaxpr(lambda *xs: function(*xs))(*kinds)
        return sealed_p.bind(*_vary_alike(arrays), call=self, jaxpr=program, levels=())


def sealed(
    function: Callable[[PyTree], PyTree],
    inputs: PyTree,
    jvp: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    transpose: Callable[[PyTree, PyTree], PyTree] | None = None,
    batch: Callable[[PyTree], PyTree] | None = None,
) -> PyTree:
    """`function(inputs)`, for a pytree of arrays. The function may close over no array.

    Args:
        function: what to compute.
        inputs: its argument.
        jvp: `(inputs, tangents) -> (results, tangents)`. A zero tangent is `None`.
        transpose: if `inputs` is a pair and the function is linear in the second,
            `(first, cotangents) -> cotangents of the second`.
        batch: for such a pair, the function with a first axis on the second and the results.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(inputs)
    result_structure: list[Any] = []

    def flat(function: Callable[[PyTree], PyTree], *arrays: jax.Array) -> Arrays:
        results, found = jax.tree.flatten(function(structure.unflatten(arrays)))
        result_structure.append(found)
        return results

    def flat_jvp(primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
        results, pushed = jvp(structure.unflatten(primals), structure.unflatten(tangents))
        return jax.tree.leaves(results), leaves_like(results, pushed)

    def flat_transpose(arrays: Arrays, cotangents: Arrays) -> Arrays:
        assert transpose is not None
        pulled = transpose(
            structure.unflatten(arrays)[0], result_structure[0].unflatten(cotangents)
        )
        return [None] * first + jax.tree.leaves(pulled)

    def flat_batch(flags: list[bool]) -> Callable[..., Arrays] | None:
        suits = batch is not None and not any(flags[:first]) and all(flags[first:])
        return functools.partial(flat, batch) if suits else None  # type: ignore[arg-type]

    first = len(jax.tree.leaves(inputs[0])) if transpose else 0
    leaves = [jnp.asarray(x) for x in leaves]
    call = _Call(flat_jvp, flat_transpose, chosen_backend(), flat_batch)
    results = call(functools.partial(flat, function), leaves)
    return result_structure[0].unflatten(results)


def _vary_alike(arrays: Sequence[Any]) -> list[Any]:
    """Under `shard_map`, make all of `arrays` vary over the devices that any of them does."""
    each = [jax.typeof(x).manual_axis_type.varying for x in arrays]
    axes = frozenset().union(*each)
    return [
        x if own == axes else jax.lax.pcast(x, tuple(axes - own), to="varying")
        for x, own in zip(arrays, each, strict=True)
    ]


def leaves_like(tree: PyTree, sparse: PyTree) -> Arrays:
    """The leaves of `sparse` in the places of those of `tree`, with `None` where it has none."""
    found = dict(jax.tree.leaves_with_path(sparse))
    return [found.get(path) for path, _ in jax.tree.leaves_with_path(tree)]


sealed_p = Primitive("sealed")
sealed_p.multiple_results = True
sealed_p.is_high = lambda *_, **__: False  # type: ignore[method-assign]
"""Its program may hold operations that JAX expands late. They are expanded when it is lowered."""


@sealed_p.def_impl
def _run_now(*arrays: jax.Array, **params: Any) -> Arrays:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(sealed_p.bind, **params))(*arrays)


@sealed_p.def_effectful_abstract_eval
def _result_types(*inputs: Any, call: _Call, jaxpr: Jaxpr, levels: Levels) -> tuple[list[Any], Any]:
    like = inputs[0]  # Under `shard_map`, the results vary over the devices as this does.
    whole = like.sharding.update(spec=jax.sharding.PartitionSpec())
    sizes = tuple(size for size, _ in levels)
    return [
        like.update(shape=sizes + x.shape, dtype=x.dtype, weak_type=False, sharding=whole)
        for x in jaxpr.out_avals
    ], jaxpr.effects


def _lower(
    platform: str | None,
    context: mlir.LoweringRuleContext,
    *values: Any,
    call: _Call,
    jaxpr: Jaxpr,
    levels: Levels,
) -> Any:
    with without_collecting():
        return lower(platform, context, values, jaxpr, levels, call.backend)


for _platform in ("cpu", "cuda", None):
    mlir.register_lowering(sealed_p, functools.partial(_lower, _platform), platform=_platform)


def _or_none(values: Sequence[Any]) -> Arrays:
    return [None if isinstance(x, ad.Zero | ad.UndefinedPrimal) else x for x in values]


def _jvp(primals: PyTree, tangents: PyTree, *, call: _Call, **_: object) -> tuple[Arrays, Arrays]:
    with backend(call.backend):
        results, pushed = call.jvp(list(primals), _or_none(tangents))
    return results, [
        ad.Zero(jax.typeof(x).to_tangent_aval()) if dx is None else dx
        for x, dx in zip(results, pushed, strict=True)
    ]


def _transpose(cotangents: PyTree, *arrays: jax.Array, call: _Call, **_: object) -> Arrays:
    assert call.transpose is not None
    if all(isinstance(x, ad.Zero) for x in cotangents):
        return [None] * len(arrays)
    with backend(call.backend):
        pulled = call.transpose(_or_none(arrays), _or_none(cotangents))
    return [dx if ad.is_undefined_primal(x) else None for x, dx in zip(arrays, pulled, strict=True)]


def _batch(
    arrays: Any, axes: Sequence[int], *, call: _Call, jaxpr: Jaxpr, levels: Levels
) -> tuple[Arrays, list[int]]:
    flags = [axis is not None for axis in axes]
    arrays = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(arrays, axes, strict=True)]
    size, front = arrays[flags.index(True)].shape[0], [0 if flag else None for flag in flags]

    def transpose(arrays: Arrays, cotangents: Arrays) -> Arrays:
        assert call.transpose is not None
        pulled = jax.vmap(call.transpose, (front, 0), axis_size=size)(arrays, cotangents)
        return [x if x is None or flag else x.sum(0) for x, flag in zip(pulled, flags, strict=True)]

    batched = _Call(jax.vmap(call.jvp, (front, front), axis_size=size), transpose, call.backend)
    if together := call.batch(flags):
        results = batched(together, arrays)
    else:
        levels = ((size, tuple(flags)), *levels)
        results = sealed_p.bind(*_vary_alike(arrays), call=batched, jaxpr=jaxpr, levels=levels)
    return results, [0] * len(results)


ad.primitive_jvps[sealed_p] = _jvp
ad.primitive_transposes[sealed_p] = _transpose
batching.primitive_batchers[sealed_p] = _batch
