"""Systems given by their right side alone."""

import functools
from collections.abc import Iterable

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float

from mprk_jax.core.types import Free, PyTree, Scalar
from mprk_jax.systems.base import AbstractSystem, Labels, RateFunction, call, check_functions
from mprk_jax.systems.graph import SparseGraph, flux_graph
from mprk_jax.systems.names import as_free, as_names
from mprk_jax.systems.signatures import as_written
from mprk_jax.systems.trees import Layout, OnVector, is_tree


class ODE(AbstractSystem):
    """`dy/dt = vector_field(t, y, args)`, kept non-negative. The state may be any pytree.

    Each slope is a source where it is positive and a sink where it is negative. MPRosenbrock
    keeps the linear invariants of the equations all the same; the classical schemes do not.

    Args:
        vector_field: returns `dy/dt`, in the shape of `y`. It may leave out `args`.
        species: names, for `solution["name"]`, plots and a `y0` given by name.
        free: the variables that may be negative, by index or name, or `True` for all. For a
            state that is a pytree, flags in its structure, such as `{"celsius": True}`.
    """

    function: RateFunction
    species: tuple[str, ...] | None = eqx.field(static=True)
    free: tuple[int, ...] = eqx.field(static=True)
    _mask: tuple[PyTreeDef, tuple[PyTree, ...]] | None = eqx.field(static=True, repr=False)
    signed = True
    any_shape = True

    def __init__(
        self, vector_field: RateFunction, *, species: Iterable[str] | None = None, free: Free = None
    ) -> None:
        check_functions(vector_field=vector_field)
        self.function, self.species = vector_field, as_names(species)
        leaves, structure = jax.tree.flatten(free)
        is_mask = species is None and all(np.asarray(x).dtype == bool for x in leaves)
        masks = tuple((np.shape(x), tuple(np.ravel(x).tolist())) for x in leaves)
        self._mask = (structure, masks) if leaves and is_mask else None
        self.free = () if self._mask and is_tree(free) else as_free(free, self.species)

    def on_arrays(self, name: str, y: PyTree) -> tuple[AbstractSystem, Array, Layout | None]:
        mask = self._mask and self._mask[0].unflatten(np.reshape(x, s) for s, x in self._mask[1])
        if self.species is not None or not is_tree(y):
            if is_tree(mask):
                raise ValueError(f"`free` is a pytree, but `{name}` is an array.")
            return super().on_arrays(name, y)
        (layout, flat), free = Layout.of(name, y), np.array(self.free, int)
        if mask is not None:
            free = np.flatnonzero(np.asarray(layout.flatten("free", mask, flat.dtype, whole=False)))
        function = eqx.Partial(as_written, self.function)
        return ODE(OnVector(function, layout, "vector_field(t, y, args)"), free=free), flat, layout

    def graph(self, size: int) -> SparseGraph:
        return _graph(size, self.free)

    def all_rates(
        self, t: Scalar, y: Float[Array, "*shape"], args: PyTree
    ) -> Float[Array, " rates"]:
        function = functools.partial(as_written, self.function)
        return call("vector_field", function, t, y, args, y.shape).ravel()

    @property
    def labels(self) -> Labels:
        return Labels(self.species, self.free, "state")


@functools.lru_cache(maxsize=32)
def _graph(size: int, free: tuple[int, ...]) -> SparseGraph:
    return flux_graph(size, np.full(size, size), np.arange(size), free)
