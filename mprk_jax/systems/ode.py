"""Systems given by their right side alone."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterable

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float

from mprk_jax.core.types import Free, PyTree, Scalar
from mprk_jax.systems.base import AbstractSystem, Labels, RateFunction, call, check_functions
from mprk_jax.systems.graph import SparseGraph, flux_graph
from mprk_jax.systems.names import as_free, as_names
from mprk_jax.systems.trees import Layout, OnVector, is_tree

_MISFITS = TypeError, ValueError, LookupError, AttributeError
"""What a function raises when it is given a tuple for a number, or a number for a tuple."""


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
        function = eqx.Partial(_as_written, self.function)
        return ODE(OnVector(function, layout, "vector_field(t, y, args)"), free=free), flat, layout

    def graph(self, size: int) -> SparseGraph:
        return _graph(size, self.free)

    def all_rates(
        self, t: Scalar, y: Float[Array, "*shape"], args: PyTree
    ) -> Float[Array, " rates"]:
        function = functools.partial(_as_written, self.function)
        return call("vector_field", function, t, y, args, y.shape).ravel()

    @property
    def labels(self) -> Labels:
        return Labels(self.species, self.free, "state")


def _as_written(function: Callable[..., PyTree], t: Scalar, y: Array, args: PyTree) -> PyTree:
    """Call it as diffrax would, or else as SciPy would, with `args` spread or left out."""
    if args is None and _takes(function, 2):
        return function(t, y)
    if not isinstance(args, tuple) or not _takes(function, 2 + len(args)):
        return function(t, y, args)
    if not _takes(function, 3):
        return function(t, y, *args)
    if len(args) == 1:  # Both ways fit every such function, so only a failure is tried again.
        with contextlib.suppress(*_MISFITS):
            return function(t, y, args)

    def runs(*rest: PyTree) -> bool:
        try:
            jax.eval_shape(lambda: function(t, y, *rest))
        except _MISFITS:
            return False
        return True

    whole, spread = runs(args), runs(*args)
    if whole and spread and len(args) > 1:
        raise TypeError(
            f"`vector_field` runs both with `args` as one argument and with its {len(args)} parts "
            "spread out, so it is unclear which is meant. Give it no optional arguments: "
            "`lambda t, y, args: f(t, y, *args)` spreads them."
        )
    return function(t, y, *args) if spread and not whole else function(t, y, args)


def _takes(function: RateFunction, count: int) -> bool:
    """Whether it takes so many arguments. One with no signature takes three."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        return count == 3
    return True


@functools.lru_cache(maxsize=32)
def _graph(size: int, free: tuple[int, ...]) -> SparseGraph:
    return flux_graph(size, np.full(size, size), np.arange(size), free)
