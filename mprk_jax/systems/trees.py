"""States that are pytrees, and the flat vectors that stand for them."""

import dataclasses
import math
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float

from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.inputs import as_floats
from mprk_jax.core.types import PyTree, Scalar, Species
from mprk_jax.systems.names import is_pandas

Shape = tuple[int, ...]


def _shape_as_array(value: PyTree) -> Shape | None:
    if type(value) in (list, tuple):
        shapes = {_shape_as_array(x) for x in value} or {()}
        shape = shapes.pop()
        return None if shapes or shape is None else (len(value), *shape)
    is_leaf = is_pandas(value) or value is None or jax.tree_util.all_leaves([value])
    return np.shape(value) if is_leaf else None


def is_tree(value: PyTree) -> bool:
    """Whether it has a structure that no array has. Even lists and tuples count as arrays."""
    return _shape_as_array(value) is None


@dataclasses.dataclass(frozen=True)
class Layout:
    structure: PyTreeDef
    shapes: tuple[Shape, ...]

    @staticmethod
    def of(name: str, tree: PyTree) -> tuple["Layout", Species]:
        """The layout of the argument `name`, and that as a vector."""
        leaves, structure = jax.tree.flatten(tree)
        if not leaves:
            raise ValueError(f"`{name}` is empty, but a system needs a species.")
        arrays = [as_floats(name, x) for x in leaves if eqx.is_inexact_array(x)]
        layout = Layout(structure, tuple(map(np.shape, leaves)))
        return layout, layout.flatten(name, tree, jnp.result_type(float, *arrays))

    @property
    def names(self) -> tuple[str, ...]:
        """One for each entry, such as `cells.0[1, 0]`."""
        return tuple(
            jax.tree_util.keystr(path, simple=True, separator=".") + str(list(index) or "")
            for path, leaf in jax.tree.leaves_with_path(self._like)
            for index in np.ndindex(leaf.shape)
        )

    @property
    def _like(self) -> PyTree:
        return self.structure.unflatten(jax.ShapeDtypeStruct(x, float) for x in self.shapes)

    def unflatten(self, flat: Float[Array, "*leading n"]) -> PyTree:
        parts = jnp.split(flat, np.cumsum(list(map(math.prod, self.shapes)))[:-1], axis=-1)
        pairs = zip(parts, self.shapes, strict=True)
        return self.structure.unflatten(x.reshape(*flat.shape[:-1], *shape) for x, shape in pairs)

    def flatten(
        self, name: str, tree: PyTree, dtype: np.dtype, leading: Shape = (), whole: bool = True
    ) -> Float[Array, "*leading n"]:
        """One number may stand for a branch. Unless it must be `whole`, a missing key is zero."""

        def leaves(value: PyTree, like: PyTree, place: str) -> list[Array]:
            if isinstance(like, jax.ShapeDtypeStruct):
                array = as_floats(place, value, dtype)
                if array.shape not in ((), leading + like.shape):
                    wanted = leading + like.shape
                    raise ValueError(f"`{place}` must have shape {wanted}, but has {array.shape}.")
                return [array]
            if _shape_as_array(value) == () and value is not None:
                return [as_floats(place, value, dtype)] * len(jax.tree.leaves(like))
            given, wanted = _children(value), _children(like)
            if not given.keys() <= wanted.keys() or (whole and given.keys() != wanted.keys()):
                raise ValueError(
                    f"`{place}` must have the parts of the state, {list(wanted)}, but has "
                    f"{list(given) or value!r}."
                )
            parts = ((given.get(key, 0), x, f"{place}[{key!r}]") for key, x in wanted.items())
            return [x for part in parts if part[1] is not None for x in leaves(*part)]

        arrays = leaves(tree, self._like, name)
        xp = np if is_concrete(arrays) else jnp
        pairs = zip(arrays, self.shapes, strict=True)
        rows = [xp.broadcast_to(x, leading + s).reshape(*leading, math.prod(s)) for x, s in pairs]
        return as_floats(name, xp.concatenate(rows, axis=-1), dtype)


def _children(tree: PyTree) -> dict[object, PyTree]:
    """Those one level down, by key, attribute or place."""
    found = jax.tree.leaves_with_path(tree, is_leaf=lambda x: x is not tree)
    if isinstance(tree, Mapping):
        return {path[0].key: x for path, x in found}
    is_named = not isinstance(tree, list | tuple)
    return {
        jax.tree_util.keystr(path, simple=True) if is_named else i: x
        for i, (path, x) in enumerate(found)
        if path
    }


class OnVector(eqx.Module):
    """A function of `(t, tree, args)`, given the vector. If it has a `name`, it returns a state."""

    function: PyTree
    layout: Layout = eqx.field(static=True)
    name: str | None = eqx.field(static=True)

    def __call__(self, t: Scalar, y: Species, args: PyTree) -> Array:
        result = self.function(t, self.layout.unflatten(y), args)
        return result if self.name is None else self.layout.flatten(self.name, result, y.dtype)
